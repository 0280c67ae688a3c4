"""The solver for large sites: a first-order method that stops at a proven gap.

    solve.py     rounds of steps, each checked against the true gains, until the gap is small
    model.py     the problem, cut down to the rows that can bind and scaled
    iterate.py   one round of primal-dual steps
    sketch.py    the cheap stand-in for the gains that those steps use
    groups.py    the sketch's far part: gains between groups of points
    repair.py    from an iterate that misses rows by a little to powers that can be sent

Only the true gains, through `Field.at_least` and `Field.at_most`, decide whether an answer is safe
and what its gap is. So nothing is assumed about how gain falls with distance, or whether it does.
"""
