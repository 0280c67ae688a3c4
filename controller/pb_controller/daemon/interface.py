"""All that passes between the state machine and its shell: inputs in, actions out."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pb_controller.core.inputs import Inputs
from pb_controller.core.slot import Outcome
from pb_controller.core.state import State
from pb_controller.ledger.keyring import Keyring
from pb_controller.model.site import Site
from pb_controller.model.waveform import Waveform
from pb_controller.safety.holds import Override
from pb_controller.store.journal import Countersignature
from pb_controller.store.records import SlotRecord
from pb_controller.store.replay import Recovered
from pb_proto.mqtt.messages import Event, Request, SignRequest, Summary

# Inputs


class Tick:
    """Time has passed. It is due by `Machine.wake_at`."""


class Connected:
    """The connection is up and subscribed, and all retained messages have been delivered."""


@dataclass(frozen=True)
class Disconnected:
    cause: str


class Received(NamedTuple):
    topic: str
    payload: bytes
    retained: bool


@dataclass(frozen=True)
class StateRecovered:
    """Answers `Recover`."""

    found: Recovered | None  # None where there is no journal
    age_s: float = 0.0  # of its last slot, by the wall clock
    overrides: dict[str, Override] = field(default_factory=dict)


@dataclass(frozen=True)
class Solved:
    """Answers `Solve`."""

    job: "Solve"
    outcome: Outcome
    turns: int = 0  # how often the solver was told to keep going
    overran: bool = False


@dataclass(frozen=True)
class Sealed:
    """Answers `Record` on a site with keys. Without a block, the journal has failed."""

    block: tuple[int, str] | None  # its height and hash
    requests: dict[str, SignRequest] = field(default_factory=dict)  # by beacon id


@dataclass(frozen=True)
class Described:
    """Answers `Describe`."""

    request: Request
    known: bool


@dataclass(frozen=True)
class HoldsSaved:
    """Answers `SaveHolds`."""

    failure: str | None = None


@dataclass(frozen=True)
class StopFound:
    """The state folder holds a stop, or cannot be read."""

    reason: str
    new: bool  # it came while this process was running


@dataclass(frozen=True)
class SiteRead:
    site: Site
    keyring: Keyring


@dataclass(frozen=True)
class SiteUnreadable:
    cause: str


@dataclass(frozen=True)
class Noticed:
    """Something outside the machine has an event to publish."""

    event: Event


class Quit:
    """SIGTERM or Ctrl-C."""


Input = (
    Tick
    | Connected
    | Disconnected
    | Received
    | StateRecovered
    | Solved
    | Sealed
    | Described
    | HoldsSaved
    | StopFound
    | SiteRead
    | SiteUnreadable
    | Noticed
    | Quit
)

# Actions


@dataclass(frozen=True)
class Connect:
    """Close the connection, and open a new one with no subscriptions.

    A standby's has no last will, so that its death is not taken for the controller's.
    """

    role: Literal["standby", "controller"]


@dataclass(frozen=True)
class Subscribe:
    add: frozenset[str]
    drop: frozenset[str]


class Publish(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False
    send_by: float = float("inf")  # drop it after this monotonic time
    monitoring: bool = False  # control does not depend on it


class Recover:
    """Read the journal and the overrides."""


@dataclass(frozen=True, eq=False)
class Solve:
    """Run one slot of the core."""

    site: Site
    state: State
    inputs: Inputs
    deadline: float


class CancelSolve:
    """The answer is no longer wanted."""


@dataclass(frozen=True)
class Record:
    """Append a slot to the journal. `site` and `before` are what it started from."""

    site: Site
    before: State
    record: SlotRecord
    keyring: Keyring
    changed_site: bool


@dataclass(frozen=True)
class FileSignatures:
    signatures: list[Countersignature]


@dataclass(frozen=True)
class Show:
    """Hand a completed slot to monitoring."""

    outcome: Outcome
    summary: Summary
    event_counts: Counter[str]  # since the last `Show`


@dataclass(frozen=True)
class ShowSafety:
    excess_w: dict[str, float]  # what each alarmed beacon reports
    occupied: tuple[bool, ...]  # for each occupied area, whether its limit is in force
    sent: Waveform  # what each beacon was last sent


@dataclass(frozen=True)
class Remember:
    """Keep a published event in the history."""

    event: Event


@dataclass(frozen=True)
class Describe:
    request: Request


@dataclass(frozen=True)
class SaveHolds:
    """A stop that is already in the file stays there unless `stopped` is False."""

    stopped: bool | None  # None: as it is
    overrides: dict[str, Override] | None  # None: as they are


@dataclass(frozen=True)
class Log:
    level: Literal["debug", "info", "warning", "error"]
    message: str
    fields: dict[str, Any]


Action = (
    Connect
    | Subscribe
    | Publish
    | Recover
    | Solve
    | CancelSolve
    | Record
    | FileSignatures
    | Show
    | ShowSafety
    | Remember
    | Describe
    | SaveHolds
    | Log
)
