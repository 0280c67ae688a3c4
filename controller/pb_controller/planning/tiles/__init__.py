"""The search of large open floors: the cost and descent of `gradient/`, on thousands of beacons.

    links.py        each target's links to its few nearest beacons
    objective.py    the cost's gradient on those links
    exchange.py     splits the beacons that gain most by it, and merges those that lose least
    search.py       one tile: descents and exchanges in turn
    passes.py       cuts the site into tiles, and searches them on all cores

Constants that control effort were tuned with `benchmarks/planning.py`.
"""
