"""One slot, with no I/O and no clock. Start reading at `slot.py`."""
