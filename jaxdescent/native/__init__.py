"""A second compiler: from the jaxpr of one item to vector instructions, with an item in each lane.

It knows nothing of optimisation. docs/architecture.md has a map of its files.
"""
