"""Give freed memory back to the system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """glibc keeps what was freed between blocks still in use: over 1 GB after a large site's gains.

    With other C libraries this does nothing.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
