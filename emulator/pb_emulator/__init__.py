"""`pbemu`: beacons, devices, the air between them, the demo, simulation and studies."""
