"""Sparse symmetric matrices that are known by their products: the pattern, and a factor."""
