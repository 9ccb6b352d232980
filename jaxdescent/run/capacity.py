"""A run that needs too much memory is refused before anything is allocated."""

from jaxdescent.common.checks import check_bytes
from jaxdescent.machine.machine import Machine


def check_capacity(machine: Machine, starts: int = 1, at_once: int = 1) -> None:
    """Refuse too much: `at_once` of the `starts` hold a method's memory, and all a history."""
    options, size = machine.options, machine.layout.size
    name = type(machine.method).__name__
    numbers_per_row = 3 + (size if options.history_has_x else 0)
    needs = [
        (
            at_once * machine.method.footprint(size),
            f"method={name}() on {size:,} variables",
            "Use LBFGS(), whose memory grows linearly",
        ),
        (
            starts * options.history_rows * numbers_per_row,
            f"history of {starts * options.history_rows:,} rows of {numbers_per_row:,} numbers",
            'Lower maxiter, use history="values"' if options.history_has_x else "Lower maxiter",
        ),
    ]
    for numbers, subject, remedy in needs:
        check_bytes(subject, numbers * machine.layout.dtype.itemsize, options.max_bytes, remedy)
