"""One module per `pbemu` command; each exposes a function named `command`."""
