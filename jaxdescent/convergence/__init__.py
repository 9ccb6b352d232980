"""The convergence check, which measures curvature and noise to tell a minimum."""
