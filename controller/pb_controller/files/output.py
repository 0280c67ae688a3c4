"""Writing where a user's file may already be: the old content is kept as a numbered backup."""

import itertools
import shutil
from collections.abc import Callable
from pathlib import Path

from pb_controller.files.notes import inform
from pb_controller.files.tables.files import write_bytes
from pb_proto.errors import InputError

# For `savefig(metadata=...)`. A picture marked so can be drawn again, and gets no backup.
PICTURE_METADATA = {"Software": "pb-controller"}

_OUR_PICTURE = b"tEXtSoftware\0pb-controller"
_PNG_HEAD_BYTES = 512  # Text chunks come straight after the header.


def write_output(path: Path, content: bytes) -> None:
    """Write atomically. A file with other content is first kept, and the user is told where."""
    if backup := back_up(path, content):
        inform(path, f"the file that was there is kept as {backup.name}")
    write_bytes(path, content)


def back_up(path: Path, new_content: bytes) -> Path | None:
    """Copy the file to `NAME.bak`, `NAME.2.bak`, ..., unless replacing it would lose nothing."""
    # /dev/stdout is a link to a plain file when the output is redirected.
    if not path.is_file() or path.absolute().parent in (Path("/dev"), Path("/dev/fd")):
        return None
    try:
        old_content = path.read_bytes()
        if old_content in (new_content, b"") or _OUR_PICTURE in old_content[:_PNG_HEAD_BYTES]:
            return None
        backup = free_name(lambda number: path.with_name(f"{path.name}{number}.bak"), old_content)
        # With its mode, since an old site file may hold a password.
        shutil.copy2(path, backup)
    except OSError as error:
        cause = f"is left as it is, because no backup can be made of it: {error.strerror}"
        raise InputError(cause, path) from None
    return backup


def free_name(numbered: Callable[[str], Path], content: bytes) -> Path:
    """The first name that is unused, or that already holds this content."""
    paths = (numbered(f".{count}" if count > 1 else "") for count in itertools.count(1))
    return next(p for p in paths if not p.exists() or (p.is_file() and p.read_bytes() == content))
