"""A first-order solver for sites too large for a dense matrix, with a proven gap."""
