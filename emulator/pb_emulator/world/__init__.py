"""The truth that the controller only has a belief about. No I/O and no clock."""
