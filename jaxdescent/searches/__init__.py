"""A line search chooses a step along a direction. It sees only scalars, never the objective."""
