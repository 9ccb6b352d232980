"""Solver states and the checkpoints of sweeps are saved here, and read in every past format."""
