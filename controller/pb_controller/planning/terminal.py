"""What `plan` and `check` share on the terminal. Only reports go to stdout."""

import importlib.util
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import rich.console
import rich.progress

from pb_controller.planning.progress import Progress

_LINE_EVERY_S = 3.0


def can_draw() -> bool:
    """Whether pictures can be made; if not, says how to get them."""
    if importlib.util.find_spec("matplotlib") is None:
        print("For the map: pip install 'pb-controller[plot]', then run again.", file=sys.stderr)
        return False
    return True


def print_sections(*sections: Iterable[str]) -> None:
    """Groups of lines, with an empty line between them."""
    print("\n\n".join(filter(None, ("\n".join(lines) for lines in sections))))


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A bar on a terminal; otherwise a line now and then, for logs."""
    if not sys.stderr.isatty():
        yield _line_printer()
        return
    with rich.progress.Progress(console=rich.console.Console(stderr=True), transient=True) as bar:
        task = bar.add_task("planning", total=1.0)
        yield lambda stage, done: bar.update(task, description=stage, completed=min(done, 0.99))


def _line_printer() -> Progress:
    due_s = 0.0

    def print_line(stage: str, done: float) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LINE_EVERY_S
            print(f"{stage}: {done:.0%}", file=sys.stderr, flush=True)

    return print_line
