"""Placement as a choice among places and directions, for beams, walls and restricted mounts.

Walls make gain jump from place to place, so there is no gradient to follow. Instead:

    places.py       lists where a beacon could go, and where it could point
    options.py      works out what each such option gives to the devices near it
    selection.py    holds the chosen options, and each device's coverage
    fewest.py       finds a small selection that covers every device
    improve.py      makes a selection of a given size robust and cheap to run
    plan.py         joins these steps, and checks the result against the whole model
    moves.py        proposes single moves on a site that is built

Constants that control effort were tuned with `benchmarks/offices.py`.
"""
