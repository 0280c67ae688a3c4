"""The settings of the journal, the history and the ledger."""

from pathlib import Path

from pydantic import Field

from pb_proto.section import Number, Section


class JournalSettings(Section):
    max_mb: Number = Field(64.0, ge=0.1, le=1e6)
    """The oldest slots are dropped to stay within this size."""


class HistorySettings(Section):
    max_mb: Number = Field(64.0, ge=8, le=1e6)
    """Old roll-ups and events lose detail to stay within this size."""
    tariff_per_kwh: Number | None = Field(None, ge=0)
    """The price of a kWh from the supply, for the cost in `pbctl history`."""
    currency: str = Field("", max_length=8)
    """What to write after a cost, such as `EUR`."""


class LedgerSettings(Section):
    keys: Path | None = None
    """The folder made by `pbctl keys`; turns countersigning and report authentication on."""
    quorum: Number = Field(2 / 3, gt=0.5, le=1)
    """The share of beacons whose signatures make a block final."""
