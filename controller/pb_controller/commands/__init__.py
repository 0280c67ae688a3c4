"""One module per `pbctl` command; each exposes a function named `command`."""
