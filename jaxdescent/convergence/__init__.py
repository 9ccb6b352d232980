"""The convergence check measures curvature and noise to tell a minimum."""
