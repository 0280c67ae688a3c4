"""Showing a running site to people and to their tools."""
