"""The suite's own limit on compiling."""

from types import SimpleNamespace
from unittest import mock

import jax
import pytest
from budget import Budget


def test_a_program_counts_and_an_eager_operation_does_not():
    budget = Budget()
    jax.monitoring.register_event_duration_secs_listener(budget.listen)
    try:
        jax.numpy.cbrt(jax.jit(lambda x: x**17)(1.0))
    finally:
        jax.monitoring.unregister_event_duration_listener(budget.listen)
    assert budget.unreported == 1


@pytest.mark.parametrize(("most", "status"), [(5, "OK"), (4, "TESTS_FAILED")])
def test_the_reports_of_all_workers_are_held_to_one_limit(most, status):
    budget, terminal = Budget(most), mock.Mock()
    session = SimpleNamespace(exitstatus=pytest.ExitCode.OK)
    budget.pytest_sessionstart()
    for name, programs in (("one.py", 2), ("other.py", 3)):
        budget.pytest_runtest_logreport(SimpleNamespace(fspath=name, programs=programs))
    budget.pytest_sessionfinish(session)
    budget.pytest_terminal_summary(terminal)
    assert session.exitstatus == pytest.ExitCode[status]
    assert ("MOST_PROGRAMS" in str(terminal.mock_calls)) == (most < 5)
