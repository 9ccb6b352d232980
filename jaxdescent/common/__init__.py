"""Argument checks, printing and base classes that every layer uses."""
