"""Tracing the user's functions, and keeping the programs that are compiled from them."""
