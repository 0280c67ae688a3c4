"""Logs go to stderr: readable on a terminal, one JSON object a line otherwise."""

import logging
import os
import sys
from contextlib import suppress
from functools import partialmethod

import structlog


class _Writer:
    """A log that cannot be written, as on a full disk, must not end the process."""

    def __init__(self) -> None:
        self._to_journal = False
        with suppress(OSError, ValueError):
            stream = os.fstat(sys.stderr.fileno())
            identity = f"{stream.st_dev}:{stream.st_ino}"
            self._to_journal = os.environ.get("JOURNAL_STREAM") == identity

    def _write(self, priority: int, line: str) -> None:
        # journald takes the prefix off, and `journalctl -p warning` then works.
        with suppress(OSError, ValueError):
            sys.stderr.write(f"<{priority}>" * self._to_journal + line + "\n")
            sys.stderr.flush()

    debug = partialmethod(_write, 7)
    info = partialmethod(_write, 6)
    warning = partialmethod(_write, 4)
    error = exception = critical = partialmethod(_write, 3)


def configure_logs(verbose: bool = False, quiet: bool = False) -> None:
    rendering: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    writer = _Writer()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            *rendering,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(
            logging.CRITICAL if quiet else logging.DEBUG if verbose else logging.INFO
        ),
        logger_factory=lambda *_: writer,
    )
