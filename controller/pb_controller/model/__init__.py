"""Physics, the radio channel and the site, as values. Nothing here reads a file or a clock."""
