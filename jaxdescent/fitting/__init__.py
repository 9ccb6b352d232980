"""Fitting of models to data: reading the data, covariances, intervals and the printed report."""
