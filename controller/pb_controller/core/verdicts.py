"""What can be said of a report. The numbers are stored in the journal: add, never renumber."""

from enum import IntEnum


class Verdict(IntEnum):
    ACCEPTED = 0
    OUT_OF_RANGE = 1
    DUPLICATE = 2
    REPLAYED = 3
    WRONG_SLOT = 4
    FELL_TOO_FAST = 5
    ROSE_TOO_FAST = 6
    CLAIMS_EMPTY = 7
    IGNORES_POWER = 8
    FROM_A_TAG = 9


REASONS = {
    Verdict.OUT_OF_RANGE: "the energy is outside the battery's range",
    Verdict.DUPLICATE: "a duplicate of the report before it",
    Verdict.REPLAYED: "a replay, or overtaken: its seq or slot is older than one already seen",
    Verdict.WRONG_SLOT: "it is from a slot that is long past or has not begun",
    Verdict.FELL_TOO_FAST: "the energy fell by more than the device can consume",
    Verdict.ROSE_TOO_FAST: "the energy rose by more than the delivered power can explain",
    Verdict.CLAIMS_EMPTY: "it keeps claiming an empty battery while it is powered and on the air",
    Verdict.IGNORES_POWER: "its readings are stuck or draining whatever power it is given",
    Verdict.FROM_A_TAG: "a device with packet_j has no battery; it sends `packet` messages",
}
