"""Showing a run to its user as it goes."""
