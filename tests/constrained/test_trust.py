"""Ordinary problems that once ended wrongly."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxdescent as jd
from jaxdescent.options.options import Options


@pytest.mark.parametrize("is_double", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_a_weak_penalty_that_leads_to_a_dead_end_gives_no_false_success(is_double):
    """The least area of a can. Its volume has no gradient at r = 0, and an asymptote there."""
    volumes = np.geomspace(1e-4, 100, 100)
    starts = np.r_[np.ones((100, 2)), 10 ** np.random.default_rng(0).uniform(-2, 1, (100, 2))]
    holds = jd.Constraint(lambda x, volume: np.pi * x[0] ** 2 * x[1] - volume, 0, 0)
    with jax.enable_x64(is_double):
        results = jd.multistart(
            lambda x, volume: 2 * np.pi * x[0] * (x[0] + x[1]),
            starts,
            np.tile(volumes, 2),
            args_axes=0,
            bounds=(0, np.inf),
            constraints=holds,
        ).results
    least = np.tile(6 * np.pi * (volumes / 2 / np.pi) ** (2 / 3), 2)
    success = np.asarray(results.success)
    assert success[:100].all()
    assert_allclose(np.asarray(results.fun)[success], least[success], rtol=1e-4)


def test_a_slack_constraint_may_have_no_gradient_beside_an_active_one():
    constraints = [jd.Constraint(jnp.sum, 1, 1), jd.Constraint(jnp.linalg.norm, upper=5)]
    result = jd.minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, np.zeros(2), constraints=constraints
    )
    assert result.success
    assert_allclose(result.x, [1.5, -0.5])


@pytest.mark.thorough
def test_a_band_keeps_to_the_constraints():
    t = np.linspace(0, 1, 20)
    y = 2 * t + 1 + np.random.default_rng(0).normal(0, 0.1, 20)
    tied = jd.curve_fit(lambda t, a, b: a * t + b, t, y, constraints=jd.Constraint(jnp.sum, 3, 3))
    by_hand = jd.curve_fit(lambda t, a: a * t + 3 - a, t, y)
    assert_allclose(tied.predict(t[::6]), by_hand.predict(t[::6]), rtol=1e-6)


@pytest.mark.thorough
def test_a_checkpoint_knows_its_constraints_after_an_upgrade(tmp_path, monkeypatch):
    def sweep(**options):
        return jd.multistart(lambda x: x @ x, np.eye(3), checkpoint=tmp_path / "sweep", **options)

    sweep(constraints=jd.Constraint(lambda x: x[0] + x[1], lower=1))
    monkeypatch.setattr("jaxdescent.run.identity.__version__", "99")
    for other in (jd.Constraint(lambda x: x[0] - x[1], lower=1), ()):
        with pytest.raises(ValueError, match="another"):
            sweep(constraints=other)


@pytest.mark.thorough
def test_a_constrained_history_grows_with_maxiter(tmp_path):
    short, long = (
        jd.Solver(lambda x: jnp.sum(jnp.cosh(x - 3)), l1=1, history=True, maxiter=most)
        for most in (2, 50)
    )
    short.save(tmp_path / "state", short.run(short.init(np.ones(2))))
    state = long.run(long.load(tmp_path / "state", long.init(np.ones(2))))
    assert_allclose(long.result(state).x, 3 - np.arcsinh(1), rtol=1e-7)


def test_a_run_that_overflows_is_no_success():
    """A box of unit volume has the least area 6, and with two negative sides it has none."""
    results = jd.multistart(
        lambda sides: 2 * sides @ jnp.roll(sides, 1),
        np.random.default_rng(0).uniform(0.5, 4, (40, 3)).astype("float32"),
        constraints=jd.Constraint(jnp.prod, 1, 1),
    ).results
    has_run_away = np.asarray(results.fun) < 0
    assert has_run_away.any()
    assert np.all(np.asarray(results.status)[has_run_away] == jd.Status.UNBOUNDED)
    assert_allclose(np.asarray(results.fun)[~has_run_away], 6, rtol=1e-5)


@pytest.mark.thorough
def test_a_linear_programme_without_bounds_is_unbounded():
    returns = np.array([0.1, 0.07, 0.03, 0.12])
    budget = jd.Constraint(jnp.sum, 1, 1)
    result = jd.minimize(lambda shares: -returns @ shares, np.full(4, 0.25), constraints=budget)
    assert result.status == jd.Status.UNBOUNDED


def test_an_answer_in_tiny_units_is_found_from_zero():
    """The least norm with a given weighted sum is a multiple of the weights."""
    weights, totals = np.float32([1, 2, 3]), np.float32(10.0) ** -np.arange(18, dtype="float32")
    results = jd.multistart(
        lambda x, total: x @ x,
        np.zeros((len(totals), 3), "float32"),
        totals,
        args_axes=0,
        bounds=(-1, 1),
        constraints=jd.Constraint(lambda x, total: weights @ x - total, 0, 0),
    ).results
    assert np.all(results.success)
    assert_allclose(results.x, np.outer(totals, weights / 14), rtol=1e-4)


def _by_odeint(rates):
    return odeint(lambda y, t, p: p[0] - p[1] * y, jnp.zeros(()), jnp.array([0.0, 1]), rates)[-1]


def _by_diffrax(rates, **options):
    term, start = diffrax.ODETerm(lambda t, y, p: p[0] - p[1] * y), jnp.zeros((), rates.dtype)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.05, start, rates, **options).ys[-1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    "end", [_by_odeint, _by_diffrax, partial(_by_diffrax, adjoint=diffrax.ForwardMode())]
)
def test_a_constraint_may_solve_a_differential_equation(end):
    """y′ = a − by from 0 is 1 at t = 1 if a = b / (1 − exp(−b)), which leaves one variable."""
    result = jd.minimize(
        lambda rates: jnp.sum((rates - 1) ** 2), [1.0, 2.0], constraints=jd.Constraint(end, 1, 1)
    )
    least = minimize_scalar(lambda b: (b / -np.expm1(-b) - 1) ** 2 + (b - 1) ** 2, (0.5, 1))
    assert result.success
    assert_allclose([result.x[1], result.fun], [least.x, least.fun], rtol=1e-5)


def test_an_index_past_the_end_is_refused_after_a_jitted_function_has_passed_with_another():
    pick, good, bad = jax.jit(lambda x, i: jnp.sum(x[i] ** 2)), np.array([1]), np.array([7])
    for fun, constraints in ((pick, ()), (lambda x, i: x @ x, jd.Constraint(pick, upper=1))):
        options = Options.read(fun, constraints=constraints).for_start(np.ones(3))
        options.traced(np.ones(3), (good,))
        with pytest.raises(IndexError, match="index 7"):
            options.traced(np.ones(3), (bad,))
