"""Times as people give them on the command line, and as they are shown."""

from datetime import UTC, datetime

from pb_proto.errors import InputError


def parse_time(option: str, text: str | None, default: float) -> float:
    """Unix seconds from ISO 8601; local time unless it has an offset."""
    try:
        return default if text is None else datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        cause = "write a date or a time, such as 2030-01-31 or 2030-01-31T08:00Z"
        raise InputError(f"{option} {text}: {cause}") from None


def show_time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
