"""The convergence check, or review, decides from curvature and noise whether a run has ended."""
