"""Reading a user's file without hanging, and writing one without leaving half of it."""

import os
import secrets
import stat
from pathlib import Path

from pb_proto.errors import InputError


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError("is a folder, not a file", path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError("is a pipe or a device; save its content to a file", path)
        if status.st_size > limit_mb << 20:
            raise InputError(f"is larger than the limit of {limit_mb} MB", path)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be the name of a file") from None


def split_choice(path: Path) -> tuple[Path, str]:
    """`book.xlsx#Devices` as the file and the part chosen. A file may have `#` in its name too."""
    name, mark, choice = path.name.rpartition("#")
    if not (name and mark) or os.path.lexists(path):
        return path, ""
    file = path.with_name(name)
    return (file, choice) if os.path.lexists(split_choice(file)[0]) else (path, "")


def write_bytes(path: Path, content: bytes) -> None:
    """Readers see the old content or the new, never a part."""
    if path.exists() and not path.is_file():
        path.write_bytes(content)  # Such as /dev/stdout, which must not be replaced.
        return
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as stream:
            if target.exists():
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from None
    finally:
        if draft.exists():
            draft.unlink()
