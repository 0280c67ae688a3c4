"""Importing what only an extra installs, with the command that installs it."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        advice = f"this needs {error.name}: pip install 'pb-controller[{extra}]'"
        raise ModuleNotFoundError(advice, name=error.name) from None
