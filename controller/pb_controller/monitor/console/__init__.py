"""An operator's side of the broker: watching a site, and sending it requests."""
