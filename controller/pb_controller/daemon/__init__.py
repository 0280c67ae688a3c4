"""The daemon: a state machine without I/O (`machine.py`), run by a thin shell (`shell.py`)."""
