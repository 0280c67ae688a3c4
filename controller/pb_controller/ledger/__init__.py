"""Reports that beacons witness, and blocks that they countersign. See docs/ledger.md."""
