"""Basin hopping finds low minima, by Metropolis's rule, and repeatably."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import QUICK

import jaxdescent as jd
from jaxdescent import problems

rastrigin = problems.rastrigin().fun
STARTS, KEY = np.random.default_rng(0).uniform(-5, 5, (37, 4)), jax.random.key(0)


def hop(starts=STARTS, **options):
    return jd.basinhopping(
        rastrigin, starts, **{"key": KEY, "gtol": 1e-6, "target": -1.0, **options}
    )


@pytest.mark.thorough
def test_walkers_find_what_their_starts_alone_do_not():
    alone, walked = hop(niter=0), hop(niter=400)
    assert alone.best.fun > 3
    assert np.mean(walked.results.fun < 1e-9) > 0.9
    assert np.all(walked.results.fun <= alone.results.fun) and np.all(walked.results.nit == 400)
    assert_allclose(jax.vmap(rastrigin)(walked.results.x), walked.results.fun, atol=1e-12)


def test_a_target_stops_every_walker_soon():
    sweep = hop(niter=10**7, target=1e-6)
    assert sweep.best.fun <= 1e-6
    assert sweep.results.nit.max() < 200


@pytest.mark.parametrize(
    ("how", "compiler"),
    [("workers", "native"), ("workers", "xla"), ("mesh", "xla"), ("jit", "xla")],
)
@pytest.mark.thorough
def test_a_key_gives_one_answer_however_it_is_run(how, compiler):
    options = {"niter": 300, "target": 1e-6, "compiler": compiler}
    other = {
        "workers": lambda: hop(workers=3, lanes=5, **options),
        "mesh": lambda: hop(mesh=jax.make_mesh((4,), ("walkers",)), **options),
        "jit": lambda: jax.jit(lambda starts, key: hop(starts, key=key, **options))(STARTS, KEY),
    }[how]()
    expected = hop(workers=1, **options)
    chex.assert_trees_all_equal(*jax.device_get((other.results, expected.results)))
    assert np.any(hop(key=jax.random.key(1), **options).results.x != expected.results.x)


@pytest.mark.thorough
def test_a_key_gives_one_answer_in_vectorised_lanes_and_in_narrow_ones(optimised):
    # Optimising is dear. A few fixed steps of 1/curvature make a small program, with no review.
    method = jd.SteepestDescent(line_search=jd.FixedStep(1 / 400))
    options = {"method": method, "gtol": 1e-3, "maxiter": 12, "niter": 300, "target": 1e-6}
    options["compiler"] = "xla"
    found, expected = hop(workers=3, lanes=5, **options), hop(workers=1, **options)
    assert expected.best.success and expected.best.fun <= 1e-6
    chex.assert_trees_all_equal(*jax.device_get((found.results, expected.results)))


def stairs(x, rise):
    """A well at each integer, each `rise` above the last. From 3 on there is no value."""
    step = jax.lax.stop_gradient(jnp.round(x))
    return (x - step) ** 2 + rise * step + jnp.where(step < 3, 0, jnp.nan)


@pytest.mark.parametrize(("rise", "temperature"), [(1.0, 2.0), (1.0, 0.0), (-1.0, 0.0)])
def test_a_rise_is_accepted_with_metropolis_chance_and_a_failure_never(rise, temperature):
    options = {"T": temperature, "niter": 5, "take_step": lambda key, x: x + 1.1, "history": True}
    sweep = jd.basinhopping(stairs, np.zeros(4000), rise, key=KEY, **options, **QUICK)
    ends = np.round(sweep.results.history.x)
    chance = np.exp(-rise / temperature) if temperature else float(rise < 0)
    assert_allclose(np.mean(ends[:, 2] == 2), chance, atol=0.025)
    assert ends.max() <= 3
    assert_array_equal(sweep.results.x, 0 if rise > 0 else 2)


def test_the_step_grows_while_hops_are_accepted_and_keeps_to_the_bounds():
    options = {"niter": 120, "bounds": (-0.2, 5), "history": True}
    sweep = jd.basinhopping(lambda x: 0 * x, np.zeros(16), key=KEY, **options, **QUICK)
    walk = sweep.results.history
    assert_allclose(walk.step[0, [49, 50, 100]], [1, 1 / 0.9, 1 / 0.81])
    assert walk.x.min() > -0.2 and walk.x.max() < 5
    assert 0.45 < abs(np.diff(walk.x[:, :50])).max() <= 0.5


@pytest.mark.parametrize(
    "wrong",
    [{"key": 0}, {"niter": -1}, {"T": -1}, {"stepsize": 0}, {"take_step": lambda key, x: x[1:]}],
)
def test_a_wrong_option_is_named(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        hop(**wrong)
