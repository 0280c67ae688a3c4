"""Site files: their settings, their node tables, and how they are read and written."""
