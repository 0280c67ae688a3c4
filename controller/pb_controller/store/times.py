"""Times as people give them on the command line, and as they are shown.

Words stand for a stretch of time in the local zone: `yesterday` is a whole day, `last night` is
18:00 to 08:00. `--from` takes the start of the stretch. See docs/history.md for the table.
"""

import calendar
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from pb_proto.errors import InputError

HOUR_S = 3600.0
DAY_S = 24 * HOUR_S

_UNITS_S = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("m", "min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), HOUR_S),
    **dict.fromkeys(("d", "day"), DAY_S),
    **dict.fromkeys(("w", "week"), 7 * DAY_S),
}
_UNITS_MONTHS = {"mo": 1, "month": 1, "y": 12, "year": 12}
_COUNTS = {"a": "1", "an": "1", "one": "1", "two": "2", "three": "3", None: "1"}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_NIGHT_FROM_HOUR = 18
_NIGHT_TO_HOUR = 8
_AGO = re.compile(
    r"(?:(?:the )?(?:last|past) |-)?(?:(\d+(?:\.\d+)?) ?|(an?|one|two|three) )?([a-z]+)(?: ago)?"
)
_WITH_CLOCK = re.compile(r"(?:(.+?) )??(?:at )?(\d\d?)(?::(\d\d)(?::(\d\d))?)? ?([ap]m)?")
_EXAMPLES = "yesterday, 'last night', 'this month', '3 hours ago', 22:00 or 2030-01-31T08:00Z"


@dataclass(frozen=True)
class Stretch:
    """In Unix seconds. An instant ends where it starts."""

    start_s: float
    end_s: float


def parse_time(option: str, text: str | None, default: float, now_s: float | None = None) -> float:
    """The instant that `text` names, or the start of its stretch."""
    return default if text is None else parse_stretch(option, text, now_s).start_s


def parse_stretch(option: str, text: str, now_s: float | None = None) -> Stretch:
    now = datetime.fromtimestamp(time.time() if now_s is None else now_s)
    try:
        found = _from_iso(text.strip()) or _from_words(" ".join(text.lower().split()), now)
        if found is not None:
            return Stretch(found[0].timestamp(), found[1].timestamp())
    except (ValueError, OverflowError, OSError):
        pass
    raise InputError(f"{option} {text}: write a date or a time, such as {_EXAMPLES}")


def show_utc(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def show_local(unix_s: float) -> str:
    """ISO 8601 with the offset, which tells apart the hour that comes twice in autumn."""
    return datetime.fromtimestamp(unix_s).astimezone().isoformat(timespec="seconds")


def show_duration(seconds: float) -> str:
    for unit, unit_s, from_s in (("d", DAY_S, 2 * DAY_S), ("h", HOUR_S, 1.5 * HOUR_S)):
        if seconds >= from_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{seconds:.3g} s"


def calendar_key(unix_s: float, unit: str) -> tuple[int, ...]:
    """Equal for two times in the same local `hour`, `day` or `month`."""
    local = time.localtime(unix_s)
    if unit == "hour":
        return (*local[:4], local.tm_isdst)
    return local[:3] if unit == "day" else local[:2]


_Found = tuple[datetime, datetime]


def _from_iso(text: str) -> _Found | None:
    if re.fullmatch(r"\d{4}-\d\d", text):
        start = datetime.fromisoformat(f"{text}-01")
        return start, _months_later(start, 1)
    try:
        start = datetime.fromisoformat(text)
    except ValueError:
        return None
    is_date = len(text) <= len("2030-01-31")
    return start, start + timedelta(days=is_date)


def _from_words(text: str, now: datetime) -> _Found | None:
    if found := _calendar_stretch(text, now) or _time_ago(text, now):
        return found
    match = _WITH_CLOCK.fullmatch(text)
    if match is None or not (match[3] or match[5]):
        return None
    hour = int(match[2])
    if match[5]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match[5] == "pm" else 0)
    # A time of day alone is the last time that it was that.
    within = (now - timedelta(days=1), now)
    if match[1]:
        named = _from_iso(match[1]) or _calendar_stretch(match[1], now)
        if named is None:
            return None
        within = named
    moment = within[0].replace(
        hour=hour, minute=int(match[3] or 0), second=int(match[4] or 0), microsecond=0
    )
    if moment < within[0]:
        moment += timedelta(days=1)
    return moment, moment


def _calendar_stretch(text: str, now: datetime) -> _Found | None:
    day = timedelta(days=1)
    today = now.replace(hour=0, minute=0, second=0, microsecond=0)
    monday = today - now.weekday() * day
    first = today.replace(day=1)
    new_year = first.replace(month=1)
    stretches = {
        "now": (now, now),
        "midnight": (today, today),
        "today": (today, today + day),
        "this morning": (today, today.replace(hour=12)),
        "yesterday": (today - day, today),
        "last night": (
            (today - day).replace(hour=_NIGHT_FROM_HOUR),
            today.replace(hour=_NIGHT_TO_HOUR),
        ),
        "this week": (monday, monday + 7 * day),
        "last week": (monday - 7 * day, monday),
        "this month": (first, _months_later(first, 1)),
        "last month": (_months_later(first, -1), first),
        "this year": (new_year, _months_later(new_year, 12)),
        "last year": (_months_later(new_year, -12), new_year),
    }
    for number, name in enumerate(_WEEKDAYS):
        days_ago = (now.weekday() - number) % 7
        for words, start in (
            (name, today - days_ago * day),
            (f"last {name}", today - (days_ago or 7) * day),
        ):
            stretches[words] = (start, start + day)
    for number, name in enumerate(_MONTHS, 1):
        start = _months_later(first, -((now.month - number) % 12))
        stretches[name] = (start, _months_later(start, 1))
    return stretches.get(text)


def _time_ago(text: str, now: datetime) -> _Found | None:
    """`3 hours ago` is an instant; `3h` and `last 3 hours` last until now."""
    match = _AGO.fullmatch(text)
    if match is None or match[3] == text:  # a unit alone says nothing
        return None
    # `ms` is no plural.
    unit = match[3] if match[3] in ("s", "ms") else match[3].removesuffix("s")
    count = match[1] or _COUNTS[match[2]]
    if unit in _UNITS_S:
        start = datetime.fromtimestamp(now.timestamp() - float(count) * _UNITS_S[unit])
    elif unit in _UNITS_MONTHS:
        start = _months_later(now, -int(count) * _UNITS_MONTHS[unit])
    else:
        return None
    return start, start if text.endswith(" ago") else now


def _months_later(moment: datetime, months: int) -> datetime:
    """On the same day of the month, or on its last."""
    year, month_index = divmod(12 * moment.year + moment.month - 1 + months, 12)
    days = calendar.monthrange(year, month_index + 1)[1]
    return moment.replace(year=year, month=month_index + 1, day=min(moment.day, days))
