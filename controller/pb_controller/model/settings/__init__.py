"""Every key of a site file, with its default, its range and its meaning. `site.py` is the root."""
