"""A fit reads the data, finds a first guess, and gives covariances, intervals and a report."""
