"""One state machine runs every solve: `Machine.advance` takes a `State` on by one evaluation.

That is called a pass. The tests for stopping, the thresholds of the convergence check, the history
and the protocol of outer loops are here too. The check itself is in `convergence`.
"""
