"""A pytest plugin that fails the run if it compiles too many programs.

Tracing and compiling are nearly all of the suite's time, and a count does not depend on the
machine, as seconds would.
"""

import collections

import jax
import pytest

MOST_PROGRAMS = 1350

ADVICE = """\
Share a program that is already compiled in the same folder of tests: the same objective, sizes,
dtypes and options, with new data in `args`. Or compile none: use jax.eval_shape, or drive a
search or a method with tests/by_hand.py. Raise MOST_PROGRAMS in tests/budget.py only if
.ci/run still takes under 15 minutes on 2 cores."""


def is_compilation(event):
    return event.endswith(("backend_compile_duration", "native_compile"))


def is_one_operation(name):
    """Outside jit JAX compiles each operation alone, which is quick, and once for each worker."""
    name = name.removeprefix("jit(").removesuffix(")")
    if name in ("scan", "cond"):  # These can hold a whole solve.
        return False
    return any(hasattr(module, name.lstrip("_")) for module in (jax.numpy, jax.lax))


class Budget:
    """Each report carries its count, so the process that prints sums those of all workers."""

    def __init__(self, most=MOST_PROGRAMS):
        self.most, self.unreported, self.by_file = most, 0, collections.Counter()

    def listen(self, event, duration, fun_name="", **details):
        self.unreported += is_compilation(event) and not is_one_operation(fun_name)

    def pytest_sessionstart(self):
        jax.monitoring.register_event_duration_secs_listener(self.listen)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self):
        report = yield
        report.programs, self.unreported = self.unreported, 0
        return report

    def pytest_runtest_logreport(self, report):
        self.by_file[report.fspath] += getattr(report, "programs", 0)

    def pytest_sessionfinish(self, session):
        jax.monitoring.unregister_event_duration_listener(self.listen)
        if self.by_file.total() > self.most and session.exitstatus == pytest.ExitCode.OK:
            session.exitstatus = pytest.ExitCode.TESTS_FAILED

    def pytest_terminal_summary(self, terminalreporter):
        total = self.by_file.total()
        terminalreporter.line(f"Compiled {total} programs, of at most {self.most}.")
        if total > self.most:
            terminalreporter.section("FAILED: too many programs", red=True)
            for name, count in self.by_file.most_common():
                terminalreporter.line(f"{count:5} {name}")
            terminalreporter.line(ADVICE)
