"""Solves and sweeps across devices and processes."""

import json
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose
from support import distance

import jaxdescent as jd

pytestmark = pytest.mark.thorough

TARGETS = np.random.default_rng(0).normal(size=(16, 2))
COLLECTIVE = r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def line_of_devices(axis_type=AxisType.Auto):
    return jax.make_mesh((4,), ("i",), axis_types=(axis_type,))


def lifted(x, target):
    return distance(x, target) + target[0]


def sweep_targets(targets, mesh, **options):
    return jd.multistart(
        lifted, jnp.zeros_like(targets), targets, args_axes=0, mesh=mesh, gtol=1e-9, **options
    )


def assert_finds_targets(sweep, targets):
    assert np.all(np.asarray(sweep.results.success))
    assert_allclose(sweep.results.x, targets, atol=1e-8)
    assert_allclose(sweep.best.x, targets[np.argmin(targets[:, 0])], atol=1e-8)


@pytest.mark.parametrize(
    ("make_mesh", "count"),
    [
        (lambda: jax.make_mesh((4,), ("i",)), 16),
        (lambda: jax.make_mesh((2, 2), ("i", "j")), 7),
        (lambda: Mesh(np.array(jax.devices()), ("i",)), 1),
        (lambda: Mesh(np.reshape(jax.devices(), (2, 2)), ("i", "j")), 13),
    ],
    ids=["make_mesh-1d", "make_mesh-2d", "Mesh-1d", "Mesh-2d"],
)
def test_a_mesh_takes_any_number_of_starts(make_mesh, count):
    sweep = sweep_targets(TARGETS[:count], make_mesh())
    assert_finds_targets(sweep, TARGETS[:count])
    assert len(sweep.results.x.sharding.device_set) == 4


@pytest.mark.parametrize(
    ("axis_type", "count"), [(AxisType.Auto, 10), (AxisType.Explicit, 16), (AxisType.Explicit, 10)]
)
def test_a_mesh_under_jit_and_set_mesh(axis_type, count, capfd):
    mesh = line_of_devices(axis_type)
    with jax.set_mesh(mesh):
        sweep = jax.jit(lambda targets: sweep_targets(targets, mesh))(TARGETS[:count])
        assert_finds_targets(sweep, TARGETS[:count])
    assert not capfd.readouterr().err


def test_results_land_on_the_device_of_the_inputs():
    device = jax.devices()[2]
    sweep = sweep_targets(jax.device_put(TARGETS, device), None)
    assert_finds_targets(sweep, TARGETS)
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(sweep))


def test_an_eager_sweep_under_set_mesh():
    mesh = jax.make_mesh((4,), ("i",))
    with jax.set_mesh(mesh):
        assert_finds_targets(sweep_targets(TARGETS[:10], mesh), TARGETS[:10])
        assert_finds_targets(sweep_targets(TARGETS[:10], None), TARGETS[:10])


@pytest.mark.parametrize(("compiler", "form"), [("native", "jaxdescent_"), ("xla", "while")])
def test_devices_do_not_communicate_during_a_sweep(compiler, form):
    mesh = line_of_devices()
    targets = jax.device_put(TARGETS, NamedSharding(mesh, P("i")))
    compiled = (
        jax.jit(partial(sweep_targets, mesh=mesh, compiler=compiler)).lower(targets).compile()
    )
    assert form in compiled.as_text()
    assert not re.findall(COLLECTIVE, compiled.as_text())
    assert_finds_targets(compiled(targets), TARGETS)


def test_two_processes_agree_on_the_global_best_and_each_keeps_its_checkpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("one_of_two_hosts.py")
    hosts = [
        subprocess.Popen(
            [sys.executable, script, address, rank, tmp_path / "part"],
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        outputs = [host.communicate(timeout=240)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    for host, output in zip(hosts, outputs, strict=True):
        assert host.returncode == 0
        report = json.loads(re.search(r"\{.*\}", output)[0])
        assert report["devices"] == 4
        assert_allclose(report["x"], np.arange(7), atol=1e-8)
        assert_allclose(report["best"], 6)
        assert_allclose(report["saved"], [np.arange(7)] * 2, atol=1e-8)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["part.0-of-2", "part.1-of-2"]


def test_each_shard_of_a_shard_map_solves_its_own_problem():
    @jax.shard_map(mesh=line_of_devices(), in_specs=P("i"), out_specs=P("i"))
    def solve(targets):
        return jd.minimize(distance, jnp.zeros((4, 2)), targets, method="lbfgs").x

    assert_allclose(jax.jit(solve)(TARGETS), TARGETS, atol=1e-8)


def test_shards_of_a_shard_map_solve_one_problem_through_psum():
    def misfit(x, rows):
        return jax.lax.psum(distance(x[None], rows), "i")

    @jax.shard_map(mesh=line_of_devices(), in_specs=P("i"), out_specs=P())
    def solve(rows):
        return jd.minimize(misfit, jnp.zeros(2), rows).x

    assert_allclose(jax.jit(solve)(TARGETS), TARGETS.mean(axis=0), atol=1e-8)


@pytest.mark.parametrize(("axis_type", "gtol"), [(AxisType.Auto, 1e-9), (AxisType.Explicit, None)])
def test_args_may_be_sharded(axis_type, gtol):
    mesh = line_of_devices(axis_type)
    rows = jax.device_put(TARGETS, NamedSharding(mesh, P("i")))
    result = jd.minimize(lambda x, rows: distance(x[None], rows), np.zeros(2), rows, gtol=gtol)
    assert result.success
    assert_allclose(result.x, TARGETS.mean(axis=0), atol=1e-8)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.parametrize("is_jitted", [False, True], ids=["eager", "jit"])
def test_a_sharded_parameter_vector_stays_sharded(axis_type, is_jitted):
    mesh = line_of_devices(axis_type)
    sharding = NamedSharding(mesh, P("i"))
    x0, scales = jax.device_put((np.zeros(512), np.linspace(1, 3, 512)), sharding)

    def solve(x0, scales):
        gtol = None if is_jitted else 1e-9  # The review is dear, and is the same in both.
        return jd.minimize(lambda x, scales: distance(scales * x, 1), x0, scales, gtol=gtol)

    with jax.set_mesh(mesh):
        result = (jax.jit(solve) if is_jitted else solve)(x0, scales)
    assert result.success
    assert result.x.sharding.is_equivalent_to(sharding, 1)
    assert result.jac.sharding.is_equivalent_to(sharding, 1)
    assert_allclose(result.x, 1 / np.asarray(scales), atol=1e-8)


def test_a_small_bounded_vector_stays_explicitly_sharded_without_set_mesh():
    sharding = NamedSharding(line_of_devices(AxisType.Explicit), P("i"))
    x0 = jax.device_put(np.zeros(4), sharding)
    result = jd.minimize(distance, x0, np.arange(4.0), bounds=(None, 2.5))
    assert result.x.sharding.is_equivalent_to(sharding, 1)
    assert_allclose(result.x, [0, 1, 2, 2.5], atol=1e-8)


def test_vmap_over_an_explicitly_sharded_axis():
    mesh = line_of_devices(AxisType.Explicit)
    solve = jax.vmap(lambda target: jd.minimize(distance, jnp.zeros(2), target).x)
    with jax.set_mesh(mesh):
        assert_allclose(jax.jit(solve)(jax.device_put(TARGETS, P("i"))), TARGETS, atol=1e-8)


def test_a_solve_is_differentiated_inside_shard_map():
    def with_aux(x, targets):
        return distance(x, 3 * targets), jnp.int32(1)

    @jax.shard_map(mesh=line_of_devices(), in_specs=P("i"), out_specs=P("i"))
    @partial(jax.grad, has_aux=True)
    def slopes(targets):
        x = jd.minimize(with_aux, jnp.zeros((4, 2)), targets, method="bfgs", has_aux=True).x
        return x.sum(), x

    found, x = jax.jit(slopes)(TARGETS)
    assert_allclose(found, 3)
    assert_allclose(x, 3 * TARGETS, atol=1e-8)


def test_a_batch_of_fits_on_a_mesh():
    t, sizes = np.linspace(0, 4, 16), np.arange(1.0, 9)
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("fits",))
    rows, options = np.outer(sizes, np.exp(-t)), {"batch": True, "gtol": 1e-9, "mesh": mesh}
    fits = jd.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, rows, [3, 2], **options)
    assert_allclose(fits[0], np.c_[sizes, np.ones(8)], rtol=1e-7)
