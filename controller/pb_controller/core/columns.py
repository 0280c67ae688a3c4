"""Algebra on arrays with many devices and a few columns, stored with each column in one piece.

In that order (Fortran's), numpy loops over the devices and not over the columns, which is several
times faster. `np.vecdot` and `@` would loop over the columns all the same.
"""

import numpy as np

from pb_controller.model.arrays import Floats


def row_dot(left: Floats, right: Floats) -> Floats:
    """Per device, the sum over the columns of `left x right`."""
    product: Floats = np.einsum("dc,dc->d", left, right)
    return product


def row_matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Each device's matrix times its vector."""
    product: Floats = np.einsum("drc,dc->dr", matrices, vectors, order="F")
    return product


def diagonals(matrices: Floats) -> Floats:
    """Each device's diagonal, as a view that can be written to."""
    view: Floats = np.einsum("dcc->dc", matrices)
    return view
