"""What controller, beacons and devices must compute alike. docs/ledger.md gives the bytes."""
