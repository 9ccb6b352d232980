"""The native compiler turns the jaxpr of one item into vector code, with an item in each lane.

An item is one row of the inputs, such as a start of a sweep. This package knows nothing of
optimisation: `run.native` applies it to a solve. docs/architecture.md describes its stages.
"""
