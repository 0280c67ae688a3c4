"""Payloads: flat JSON objects with SI units in the key names.

Unknown keys are ignored, so that keys can be added. Numbers are finite, and `true` or "1" is not a
number. Whatever is wrong with a payload, `decode` raises BadMessage and nothing else.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

MAX_REPORT_BYTES = 4096
MAX_BATCH_BYTES = 256 * 1024
MAX_BATCH_REPORTS = 1000
MAX_LEDGER_BYTES = 32 * 1024
MAX_LOOSE_ENDS = 8

Counter = Annotated[int, Field(ge=0, le=2**53)]
Watts = Annotated[float, Field(ge=0, le=1e9)]
Share = Annotated[float, Field(ge=0, le=1)]
Metres = Annotated[float, Field(ge=-1e7, le=1e7)]
Name = Annotated[str, Field(max_length=128)]
Hex16 = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]  # by the bytes that they spell
Hex32 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Hex64 = Annotated[str, Field(pattern="^[0-9a-f]{128}$")]
WitnessVerdict = Literal["ok", "out_of_range", "replayed", "fell_too_fast", "rose_too_fast"]


class BadMessage(ValueError):
    """Its text names the key and the cause, and never quotes the payload."""


class Payload(BaseModel):
    model_config = ConfigDict(
        strict=True, allow_inf_nan=False, frozen=True, use_attribute_docstrings=True
    )

    @classmethod
    def decode(cls, payload: bytes, max_bytes: int = MAX_REPORT_BYTES) -> Self:
        if len(payload) > max_bytes:
            raise BadMessage(f"the payload has {len(payload)} bytes; the limit is {max_bytes}")
        try:
            # `model_validate_json` would add a third to the cost of a report.
            decoded: Self = cls.__pydantic_validator__.validate_json(payload)
        except ValidationError as error:
            raise _bad(error) from None
        return decoded

    @classmethod
    def parse(cls, item: Any) -> Self:
        """The same, from JSON that is already parsed."""
        try:
            return cls.model_validate(item)
        except ValidationError as error:
            raise _bad(error) from None

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


def _bad(error: ValidationError) -> BadMessage:
    first = error.errors(include_url=False, include_input=False)[0]
    key = ".".join(str(part) for part in first["loc"]) or "payload"
    return BadMessage(f"{key}: {first['msg'].removeprefix('Value error, ')}")


class Message(Payload):
    v: Annotated[int, Field(ge=1, le=1)] = 1
    """The payload format."""


class SlotStart(Message):
    """`slot`: a slot begins; report now."""

    slot: Counter
    run: Name | None = None
    """Names one spell of control by one controller process."""
    term: Counter | None = None
    """Rises with each new spell. Of two controllers, the one with the lower term gives way."""


class Report(Message):
    """`device/<id>/battery`: `energy_j` or `voltage_v` is enough."""

    model_config = ConfigDict(
        json_schema_extra={"anyOf": [{"required": ["energy_j"]}, {"required": ["voltage_v"]}]}
    )

    energy_j: float | None = None
    """What the battery holds."""
    voltage_v: Annotated[float, Field(ge=0, le=1e4)] | None = None
    """In place of energy, for a device with `capacitance_f` or `voltage_table`."""
    slot: Counter | None = None
    """The last slot that the device saw announced."""
    seq: Counter | None = None
    """Rises with each report, and starts at 0 or 1 after a reboot."""
    active: Share | None = None
    """The share of the last slot spent active."""
    x: Metres | None = None
    """The position of a moving device, with `y` and optionally `z`."""
    y: Metres | None = None
    z: Metres | None = None
    mac: Hex16 | None = None
    """From a device that has a key: proves the other values."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.energy_j is None and self.voltage_v is None:
            raise ValueError("needs energy_j or voltage_v")
        if (self.x is None) != (self.y is None):
            raise ValueError("needs both x and y, or neither")
        return self


class Packet(Message):
    """`device/<id>/packet`: a tag without a gauge was heard. `{}` is once."""

    count: Annotated[int, Field(ge=0, le=1_000_000)] = 1
    """How often, since the last such message."""
    received_w: Annotated[float, Field(ge=0, le=1e3)] | None = None
    """The RF power that reaches the tag, if it measures that."""


class RelayedReport(Report):
    """One entry of a gateway's batch."""

    id: Name


class SoundBatch(Message):
    """A batch with no bad entry, which is decoded in one go."""

    reports: Annotated[list[RelayedReport], Field(max_length=MAX_BATCH_REPORTS)]


class Batch(Message):
    """`gateway/<id>/batteries`. Each entry is a report with an `id`, and is judged by itself."""

    reports: Annotated[list[Any], Field(max_length=MAX_BATCH_REPORTS)]


class HeardReport(RelayedReport):
    """A report as a beacon heard it, with what the beacon makes of it."""

    seq: Counter
    """Tells copies of one report from the device's next one."""
    verdict: WitnessVerdict = "ok"


class Heard(Message):
    """`beacon/<id>/heard`: reports that came over the air."""

    reports: Annotated[list[HeardReport], Field(max_length=MAX_BATCH_REPORTS)]


class Setpoint(Message):
    """`beacon/<id>/set`: a lease on a power."""

    slot: Counter
    """The slot that it is for."""
    power_w: Watts
    """The power to radiate."""
    valid_s: Annotated[float, Field(ge=0, le=1e7)]
    """Real seconds from receipt, after which the beacon falls to its failsafe power."""
    duty: Share | None = None
    """Radiate `power_w` for the first `duty` of every `period_s`; always, when absent."""
    period_s: Annotated[float, Field(gt=0)] | None = None
    """Real seconds; comes with `duty`."""
    stop: bool | None = None
    """An emergency stop: stay at zero, even when the lease ends, until a setpoint without it."""
    run: Name | None = None
    """Slot numbers can be compared within one run only."""
    term: Counter | None = None
    """As on `slot`. A beacon ignores runs with a lower term than the last that it obeyed."""
    x: Metres | None = None
    """Where a mobile beacon should go, with `y` and `z`."""
    y: Metres | None = None
    z: Metres | None = None


class BeaconState(Message):
    """`beacon/<id>/state`: what the beacon applied, sent for each setpoint and each lease's end."""

    slot: Counter | None = None
    """That of the newest setpoint taken."""
    run: Name | None = None
    """That of the same setpoint, with its `term`."""
    term: Counter | None = None
    power_w: Watts
    """The power that it applied."""
    duty: Share | None = None
    """The duty that it applied."""
    failsafe: bool | None = None
    """The lease has ended."""
    x: Metres | None = None
    """Where a mobile beacon is, with `y` and `z`."""
    y: Metres | None = None
    z: Metres | None = None


class Seal(Payload):
    """A block's header, and the controller's signature of it."""

    header: Annotated[str, Field(max_length=1024)]
    """JSON, as text: the block's hash is the SHA-256 of exactly these bytes."""
    signature: Hex64


class SignRequest(Seal, Message):
    """`beacon/<id>/sign`: countersign this block, if what it says of you is true."""

    statement: str
    """What the block says of this beacon: `id/slot/power_w/duty/digest/digest...`."""
    proof: Annotated[list[Hex32], Field(max_length=32)]
    """Leads from the statement to the header's `statements`."""


class Signed(Message):
    """`beacon/<id>/signed`: a `signature`, or why it is `refused`."""

    height: Counter
    signature: Hex64 | None = None
    refused: Annotated[str, Field(max_length=200)] | None = None


class Head(Seal, Message):
    """`beacon/<id>/head`: retained. The newest block that the beacon has been shown."""

    loose_ends: Annotated[list[Seal], Field(max_length=MAX_LOOSE_ENDS)] = []
    """Former heads from which the next block shown did not follow."""


class Status(Payload):
    """`beacon/<id>/status` and `controller/status`: retained, and the last will."""

    state: Literal["online", "offline"]


ONLINE = Status(state="online").encode()
OFFLINE = Status(state="offline").encode()


class Summary(Message):
    """`summary`: retained, each slot."""

    slot: Counter
    """The slot just commanded."""
    total_power_w: float
    """The summed mean power of this slot's setpoints."""
    min_energy_j: float
    """The lowest battery, reported or estimated; 0 on a site with only tags."""
    reports_accepted: int
    """In this slot."""
    reports_rejected: int
    """In this slot, malformed ones included."""
    devices_short: int
    """Those that get less than they need."""
    solve_s: float
    """How long the core took."""
    devices: int = 0
    """All in the site."""
    devices_silent: int = 0
    """Those not heard for long, or ever."""
    devices_distrusted: int = 0
    """Those whose reports are not believed."""
    devices_unheard: int = 0
    """Those from which nothing has ever come."""
    supply_w: float | None = None
    """What the beacons draw from the mains, where they have `idle_w` or `efficiency`."""
    beacons: int = 0
    """All in the site."""
    beacons_down: int = 0
    """Those offline, or not acknowledging."""
    beacons_alarmed: int = 0
    """Those that report more power than they were told."""
    areas_vacant: int = 0
    """Occupied areas whose sensors say that they are empty."""
    stopped: int = 0
    """1 during an emergency stop."""
    optimality_gap: float = 0.0
    """How far from the best the solver may be, as a share."""
    slot_real_s: float = 0.0
    """When to expect the next summary."""
    term: Counter = 0
    """As on `slot`."""


class Event(Message):
    """`event`: something changed."""

    kind: str
    id: str | None = None
    """The device or beacon concerned."""
    reason: str
    slot: Counter | None = None


class Request(Message):
    """`controller/request`: an operator's command. Never retained."""

    action: Literal["stop", "resume", "override", "release", "describe"]
    """`release` ends an override; `describe` refreshes a node's `info` topic now."""
    token: Name | None = None
    """Comes back in the reply."""
    id: Name | None = None
    """The beacon to override or release, or the node to describe."""
    power_w: Watts | None = None
    duration_s: Annotated[float, Field(gt=0, le=7 * 86400)] | None = None
    """How long an override holds, in real seconds; rounded up to whole slots."""


class Reply(Message):
    """`controller/reply`: the answer to a request."""

    token: Name | None = None
    ok: bool
    detail: str
    confirmed: list[str] | None = None
    """For `stop`: the beacons that have said they are at zero."""
    unconfirmed: list[str] | None = None


class StopFlag(Message):
    """`controller/stop`: retained. Setting it stops the site; clearing it resumes nothing."""

    stopped: bool
    run: Name | None = None
    """From the controller that confirms a stop or a resume."""
