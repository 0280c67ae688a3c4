"""Counts what arrives for one `[[foreign]]` entry, and says why nothing comes of it.

A foreign topic tree is shared with other devices and other kinds of message, so one message
without a reading is no fault. A wrong setting shows as many messages, and never a reading.
"""

import difflib
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from pb_controller.files.payloads import paths_in
from pb_controller.model.settings.foreign import ForeignSource
from pb_controller.process.terminal import printable

# A device's first few messages may well lack its battery level.
_MESSAGES_TO_JUDGE = 5
# Limits on what is kept from, and spent on, messages that anyone may send.
_MOST_NAMES = 5
_MOST_PATHS = 200
_LONGEST_TEXT = 80
_SEARCHED_MESSAGES = 20


@dataclass
class PathCount:
    """How often a path was looked for, and found."""

    path: str
    messages: int = 0
    found: int = 0
    nearest: str = ""
    examples: list[str] = field(default_factory=list)

    def count(self, document: Any, is_found: bool) -> None:
        self.messages += 1
        self.found += is_found
        if not (self.found or self.nearest) and self.messages <= _SEARCHED_MESSAGES:
            paths = [path[:_LONGEST_TEXT] for path in islice(paths_in(document), _MOST_PATHS)]
            self.examples = paths[: 2 * _MOST_NAMES] or self.examples
            self.nearest = _nearest_path(self.path, paths)

    def advice(self) -> str:
        if self.nearest:
            return f"; did you mean `{_shown(self.nearest)}`?"
        listed = ", ".join(f"`{_shown(path)}`" for path in self.examples)
        return f"; there is {listed}" if listed else ""


class SourceCounts:
    def __init__(self, source: ForeignSource) -> None:
        self._source = source
        self.each = PathCount(source.each or "")
        self.id = PathCount(source.id or "")
        self.value = PathCount(source.value or "")
        self.of_our_devices = 0
        self.of_strangers = 0
        self.unreadable = 0
        # The first few names that are not ours, each with our id if that is nearly the same.
        self.strangers: dict[str, str] = {}
        self.by_position = ""  # The name of a SenML record that was picked by its index.
        self.percent_below_one = 0.0
        self.highest_percent = 0.0

    def count_stranger(self, name: str, near_id: str) -> None:
        self.of_strangers += 1
        alike = sum(bool(near) == bool(near_id) for near in self.strangers.values())
        if alike < _MOST_NAMES:
            self.strangers[name[:_LONGEST_TEXT]] = near_id

    def count_percent(self, percent: float) -> None:
        self.highest_percent = max(self.highest_percent, percent)
        if 0 < percent < 1:
            self.percent_below_one = percent

    def problems(self, least_messages: int = _MESSAGES_TO_JUDGE) -> dict[str, str]:
        """What looks wrong so far, in sentences, by a key that stays the same as counts rise."""
        found = {}
        for key, count in (("each", self.each), ("id", self.id), ("value", self.value)):
            enough = count.messages >= least_messages or count.nearest
            if count.messages and enough and not count.found:
                found[key] = f"{_arrived(count.messages)}, none had `{count.path}`{count.advice()}"
        for name, near_id in self.strangers.items():
            if near_id:
                found[f"near {name}"] = (
                    f"messages name `{_shown(name)}`, and the site has `{near_id}`; ids must match "
                    "exactly, so rename the device or add the pair to `names`"
                )
        if not self.of_our_devices and not any(self.strangers.values()):
            if self.of_strangers >= least_messages:
                names = ", ".join(f"`{_shown(name)}`" for name in self.strangers)
                arrived = _arrived(self.of_strangers)
                found["strangers"] = f"{arrived}, none from a device of this site, but from {names}"
            if self.unreadable >= least_messages:
                found["unreadable"] = f"{_arrived(self.unreadable)}, none was JSON"
        if self.by_position:
            found["senml"] = (
                f"`{self._source.value}` picks a SenML record by its position, which may change; "
                f"it was `{_shown(self.by_position)}`. Pick it by name, as in `[n=battery].v`"
            )
        if self.percent_below_one and self.highest_percent <= 1:
            found["fraction"] = (
                f"no reading was above 1, and {self.percent_below_one:g} is read as "
                f'{self.percent_below_one:g}%; if they run from 0 to 1, set unit = "fraction"'
            )
        return {key: f"on {self._source.topic}, {text}" for key, text in found.items()}


def _nearest_path(wanted: str, paths: list[str]) -> str:
    """A path that is spelt nearly the same, or else one that ends in nearly the same key."""
    by_last_key = {path.rpartition(".")[2].lower(): path for path in reversed(paths)}
    whole = difflib.get_close_matches(wanted, paths, 1, 0.8)
    last = difflib.get_close_matches(wanted.rpartition(".")[2].lower(), by_last_key, 1, 0.8)
    named = [path for path in paths if f"[n={wanted}]" in path]
    return next(iter(whole + named + [by_last_key[key] for key in last if len(key) > 1]), "")


def _arrived(count: int) -> str:
    return f"{count:,} message{'s' * (count != 1)} arrived"


def _shown(text: str) -> str:
    """A sender's text, without characters that could steer a terminal."""
    return printable(text[:_LONGEST_TEXT])
