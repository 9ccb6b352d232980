"""Settings for every test. They must be made before JAX starts a back end."""

import gc
import os
import signal

import jax
import pytest
from budget import Budget, is_compilation
from hypothesis import HealthCheck, settings
from support import forget_objective

from jaxdescent.tracing.room import share_of_mappings_in_use

# Compiling is nearly all of the suite's time, and JAX 0.10 still has a quicker code generator.
flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")

os.environ["MPLBACKEND"] = "Agg"

# A shell's background job ignores Ctrl-C, and then the tests of it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Tracing makes millions of objects that live on in caches, and each collection walks them all.
gc.set_threshold(200_000, 20, 1000)

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")

# Workers take these folders first, so that none is left with a long one at the end.
SLOWEST_FOLDERS = (
    "convergence run native fitting constrained manual storage tracing problem linear".split()
)


def pytest_configure(config):
    config.pluginmanager.register(Budget())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests of a folder share compiled programs, so they stay on one worker."""
    ranks = {folder: rank for rank, folder in enumerate(SLOWEST_FOLDERS)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, len(ranks)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """JAX keeps every program that the tests compile, which is more than a process can map."""
    if share_of_mappings_in_use() > 0.3:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    gc.freeze()  # So that a collection walks only what this file has made.


@pytest.fixture(autouse=True)
def no_objective_left_on_host():
    yield
    forget_objective()


@pytest.fixture
def compilations():
    """A list that grows whenever either compiler compiles a program."""
    events = []

    def listen(event, duration=None, **details):
        if is_compilation(event):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.monitoring.register_event_listener(listen)
    yield events
    jax.monitoring.unregister_event_listener(listen)
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def optimised(monkeypatch):
    """Compile at the library's own level: for long runs, and where the last bit matters.

    The other flags above stay. To be free of them all takes a new process, as the README's has.
    """
    jax.devices()  # XLA reads its flags once, as it starts.
    monkeypatch.delenv("XLA_FLAGS")
