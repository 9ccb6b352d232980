"""This package traces the user's functions, and caches the programs compiled from them."""
