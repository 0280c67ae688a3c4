"""Telling the user what a reader ignored or assumed, while the file is still read.

Notes go to stderr: as plain lines from a command, and into the log where one is configured.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

_collected: ContextVar[list[str] | None] = ContextVar("collected notes", default=None)
# A command may read a table several times. Each version of a file is remarked on once.
_said: set[tuple[str, int]] = set()


def warn(path: Path, message: str, line: int | None = None) -> None:
    """Something was left out or assumed, and the answer may be wrong because of it."""
    _say("warning", path, message, line)


def inform(path: Path, message: str) -> None:
    """Something was done that the user did not spell out, and that is very likely wanted."""
    _say("note", path, message, None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The list fills with the warnings given inside the block, which are still shown."""
    found: list[str] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def _say(level: str, path: Path, message: str, line: int | None) -> None:
    place = f"{path}" if line is None else f"{path}:{line}"
    text = f"{place}: {message}"
    found = _collected.get()
    if found is not None and level == "warning" and text not in found:
        found.append(text)
    changed_ns = 0
    with suppress(OSError, ValueError):
        changed_ns = path.stat().st_mtime_ns
    if (text, changed_ns) in _said:
        return
    _said.add((text, changed_ns))
    # Importing it takes a tenth of a second, and whoever has configured it has done that.
    structlog = sys.modules.get("structlog")
    if structlog and structlog.is_configured():
        log = structlog.get_logger()
        (log.warning if level == "warning" else log.info)(message, file=place)
    else:
        print(f"{level}: {text}", file=sys.stderr)
