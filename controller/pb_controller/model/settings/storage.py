"""The settings of the journal and the ledger."""

from pathlib import Path

from pydantic import (
    Field,
)

from pb_proto.section import Number, Section


class JournalSettings(Section):
    max_mb: Number = Field(64.0, ge=0.1, le=1e6)
    """The oldest slots are dropped to stay within this size."""


class LedgerSettings(Section):
    keys: Path | None = None
    """The folder made by `pbctl keys`; turns countersigning and report authentication on."""
    quorum: Number = Field(2 / 3, gt=0.5, le=1)
    """The share of beacons whose signatures make a block final."""
