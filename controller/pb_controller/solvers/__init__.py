"""The least-power linear program, and its solvers.

    problem.py    the program, and what an answer holds
    solve.py      the entry point: presolve, then the method that suits the size
    presolve.py   tightens the bounds of beacons that are close to people
    exact.py      small sites: `dense.py` writes the matrix, `simplex.py` pivots
    large/        large sites: a first-order method that stops at a proven gap
    limits.py     the last step of both: powers that keep every limit

Nothing here reads a clock. A solver calls `keep_going` at points that depend only on its input,
so the same answers give the same bits, and a journal needs only their number to replay a slot.
"""
