"""Multistart and basin hopping: drawing starts, hopping, and grouping the minima."""
