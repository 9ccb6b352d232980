"""An outer loop that writes only the five methods can be run in each way."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_array_equal

import jaxdescent as jd
from jaxdescent.machine.one_solve import OneSolve
from jaxdescent.machine.outcome import Outcome
from jaxdescent.machine.outer_loop import OuterLoop
from jaxdescent.options.options import Options
from jaxdescent.run.dispatch import solve_many
from jaxdescent.tracing.sharding import fit_to_carry, typed_like

WELLS = 10.0 * np.arange(6)


class Descent(NamedTuple):
    solves_left: jax.Array
    last: Outcome


class NextWell(OuterLoop):
    """Start number i solves i + 1 times, each from a little over 1 beyond its last point."""

    def first(self, machine, x, number):
        return fit_to_carry(Descent(number + 1, Outcome.of(machine.init(x))), x)

    def goes_on(self, carry):
        return carry.solves_left > 0

    def next_solve(self, machine, x, carry):
        return machine, carry.last.point.x + 1.25

    def after(self, machine, carry, state):
        return typed_like(Descent(carry.solves_left - 1, Outcome.of(state)), carry)

    def outcome(self, carry):
        return carry.last


def wells(x):
    return (x - jax.lax.stop_gradient(jnp.round(x))) ** 2


def ends(starts, outer, mesh=None):
    method = jd.SteepestDescent(line_search=jd.FixedStep(0.5))
    options = Options.read(wells, method=method, gtol=1e-9)
    sharing = {"lanes": 2, "workers": 1, "mesh": mesh}
    return solve_many(options, starts, (), outer=lambda _: outer, **sharing).results.x


def two_devices():
    return jax.make_mesh((2,), ("i",), (AxisType.Explicit,), devices=jax.devices()[:2])


def test_each_start_solves_for_as_long_as_it_goes_on():
    assert_array_equal(ends(WELLS, NextWell()), WELLS + np.arange(1, 7))


def test_the_same_under_jit_on_a_mesh_in_waves_that_leave_a_gap(monkeypatch):
    monkeypatch.setattr(NextWell, "wave", lambda self, lanes: lanes)
    found = jax.jit(lambda starts: ends(starts, NextWell(), two_devices()))(WELLS)
    assert_array_equal(found, WELLS + np.arange(1, 7))


@pytest.mark.parametrize(("outer", "moves"), [(OneSolve(), 0), (NextWell(), np.tile([1, 2, 3], 2))])
def test_starts_that_the_caller_has_sharded_are_solved_in_place(outer, moves):
    mesh = two_devices()
    solve = jax.shard_map(lambda s: ends(s, outer), mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    starts = jax.device_put(WELLS + 0.125, jax.NamedSharding(mesh, P("i")))
    assert_array_equal(jax.jit(solve)(starts), WELLS + moves)
