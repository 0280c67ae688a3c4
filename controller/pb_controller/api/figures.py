"""Showing and saving matplotlib figures without pyplot, and so without its global state."""

import io

from matplotlib.figure import Figure

from pb_controller.files.output import PICTURE_METADATA

_DPI = 110


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata=PICTURE_METADATA)
    return buffer.getvalue()


def for_notebooks(figure: Figure) -> Figure:
    """Jupyter shows a bare figure only once pyplot has made one. This one shows itself."""
    vars(figure)["_repr_png_"] = lambda: as_png(figure)
    return figure
