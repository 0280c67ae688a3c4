"""The core, driven by a clock and a broker. Start reading at `loop.py`."""
