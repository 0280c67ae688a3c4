"""Drives real transmitters under the lease rules."""
