"""The two ways a command fails. Both messages are written for the user, and shown as they are."""

from pathlib import Path


class InputError(Exception):
    """Bad input: a file, a setting or a flag. Commands exit with 2."""

    def __init__(self, cause: str, path: Path | None = None, line: int | None = None) -> None:
        place = "" if path is None else f"{path}: " if line is None else f"{path}:{line}: "
        super().__init__(place + cause)


class RunError(Exception):
    """The input was good, but the run or the check failed. Commands exit with 1."""
