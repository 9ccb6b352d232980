"""A sweep solves from many starts. This package draws them, hops, and groups the minima."""
