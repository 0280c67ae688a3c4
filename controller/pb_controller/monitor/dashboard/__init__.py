"""A read-only web page of a live site."""
