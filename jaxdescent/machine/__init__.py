"""A run is a state, and a pass that advances it by one evaluation."""
