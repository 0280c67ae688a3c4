"""`pbctl agent`: beacons made of equipment that knows nothing of our protocol.

    service.py       MQTT in and out, for all the beacons of one process
    transmitter.py   a thread for each transmitter, which keeps it doing what its schedule says
    schedule.py      from leases to what is on air now, without I/O
    equipment.py     from the beacon table to schedules and drivers, and what is wrong with it
    drivers/         one file for each kind of equipment

The agent chooses no power. It applies the controller's setpoints, by `pb_proto.lease`.

`trial.py` is `pbctl try`. `commission.py`, `survey.py` and `gains.py` are `pbctl commission`.
"""
