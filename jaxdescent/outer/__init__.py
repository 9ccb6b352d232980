"""Outer loops: what happens when a solve ends."""
