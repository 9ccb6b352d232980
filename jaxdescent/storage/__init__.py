"""Saved solver states and the checkpoints of sweeps."""
