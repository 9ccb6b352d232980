"""Each public call here has a file of its name, except `interval`, which is in uncertainty.py."""
