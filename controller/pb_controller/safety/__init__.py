"""The only maker of setpoints. Start reading at `guard.py`."""
