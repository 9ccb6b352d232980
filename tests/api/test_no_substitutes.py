"""A call solves the problem that the user meant, or says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import distance, status

import jaxdescent as jd
from jaxdescent.options.options import Options

T = np.linspace(0, 5, 30)
COUNTS = np.round(900 * np.exp(-T / 1.5) + 40).astype(int)


def test_integers_in_a_dictionary_are_variables_unless_the_function_needs_integers():
    def misfit(p):
        curve = p["amp"] * jnp.exp(-T / p["tau"]) + p["bg"]
        return jnp.where(p["labels"] == 1, curve - COUNTS, 0)[: p["points"]]

    given = {"points": 25, "labels": np.ones(30, int), "unused": 7}
    result = jd.least_squares(misfit, {"amp": COUNTS.max(), "tau": 2.0, "bg": 0} | given)
    found = [result.x[name] for name in ("amp", "tau", "bg")]
    np.testing.assert_allclose(found, [900, 1.5, 40], rtol=0.01)
    assert all(np.asarray(result.x[name]).dtype.kind == "i" for name in given)


def test_so_is_one_that_only_a_constraint_reads():
    tied = {"type": "eq", "fun": lambda p: p["a"] - p["b"]}
    result = jd.minimize(lambda p: (p["a"] - 3) ** 2, {"a": 1.0, "b": 1}, constraints=tied)
    np.testing.assert_allclose([result.x["a"], result.x["b"]], 3)


def test_so_are_those_of_a_sweep():
    starts = {"a": np.arange(4), "b": np.zeros(4), "c": 0}
    ends = jd.multistart(lambda p: sum((a - 0.5) ** 2 for a in p.values()), starts).results.x
    np.testing.assert_allclose(list(ends.values()), np.full((3, 4), 0.5))


READS = {
    "static": lambda p, _: p[2],
    "negative": lambda p, _: p[-3],
    "jitted": jax.jit(lambda p, _: p[2]),
    "reshaped": lambda p, _: p.reshape(2, 1)[1, 1],
    "by-an-array": lambda p, _: p[np.array([0, 2])].sum(),
    "by-args": lambda p, groups: p[groups].sum(),
}


@pytest.mark.parametrize("name", READS)
def test_an_index_past_the_variables_is_an_error(name):
    with pytest.raises(IndexError, match=r"reads index -?\d"):
        jd.minimize(READS[name], [0, 0], (np.array([1, 2]),))


def test_scipys_forms_of_one_variable_one_pair_of_bounds_and_no_budget():
    result = jd.minimize(lambda x: (x[0] - 2) ** 2, 0.0)
    assert result.x.shape == (1,) and result.x[0] == pytest.approx(2)
    assert (jd.minimize(distance, [0, 0, 0], (3,), bounds=[(None, 1)]).x == 1).all()
    assert jd.least_squares(lambda x: x - 2, [0.0], maxfev=0).success


def test_scipys_tolerances_give_no_success_that_theirs_would_not():
    def decay(t, size, rate, level):
        return 1e-6 * (size * jnp.exp(-rate * t) + level)

    y = np.asarray(decay(T, 2.5, 1.3, 0.5))
    fit = jd.curve_fit(decay, T, y, [1, 1, 1], gtol=1e-8)
    result = jd.least_squares(lambda p: decay(T, *p) - y, [1, 1, 1], method="lm", gtol=1e-8)
    np.testing.assert_allclose([fit[0], result.x], [[2.5, 1.3, 0.5]] * 2)
    newton = jd.minimize(lambda x: 1e-4 * distance(x, 3), [0, 0], method="Newton-CG", tol=1e-3)
    np.testing.assert_allclose(newton.x, 3)


def test_scipys_norms_and_its_scale_of_the_value():
    assert Options.read(distance, method="trust-exact", tol=1e-3).limits.gtol_norm == 2
    limits = Options.read(distance, method="L-BFGS-B", options={"ftol": 1e-3}).limits
    values = np.array([0, 0.5, 1, 7])
    assert np.all(limits.fatol + limits.frtol * values <= 1e-3 * np.maximum(values, 1))


def test_the_derivative_of_a_failed_solve_is_nan_only_where_it_is_used():
    def ends(scale):
        """The second start ends on a kink."""

        def cost(x, is_kinked):
            offsets = x - scale * np.array([1.0, 2.0, 4.0])
            return jnp.sum(jnp.where(is_kinked, abs(offsets), offsets**2))

        return jd.multistart(cost, np.zeros(2), (np.array([False, True]),), args_axes=0).results.x

    for slopes in jax.jit(lambda s: (jax.jacrev(ends)(s), jax.jacfwd(ends)(s)))(1.3):
        np.testing.assert_allclose(slopes, [7 / 3, np.nan])


def test_a_function_with_no_reverse_mode_takes_the_forward_one():
    def root(a):
        return lax.while_loop(lambda r: abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a)

    for jac in None, "forward":
        assert jd.least_squares(lambda a: root(a) - 1.5, 2.0, jac=jac).x == pytest.approx(2.25)


@pytest.mark.parametrize("given", [np.zeros(2), [0, 0], [np.zeros(2)], [jnp.zeros(2)], [[0, 0]]])
def test_one_start_is_one_walker_and_needs_no_key(given):
    sweep = jd.basinhopping(distance, given, (np.array([1.0, 2.0]),), niter=2)
    np.testing.assert_allclose(sweep.results.x, [[1, 2]])


def test_a_list_of_starts_has_a_walker_for_each():
    starts = [{"x": np.zeros(3)}, {"x": np.ones(3)}]
    sweep = jd.basinhopping(lambda p: distance(p["x"], 2), starts, niter=2)
    np.testing.assert_allclose(sweep.results.x["x"], np.full((2, 3), 2))


def test_interrupted_walkers_are_running(monkeypatch):
    def interrupt(self, count):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxdescent.run.progress.Bar.add", interrupt)
    with pytest.raises(jd.Interrupted) as caught:
        jd.basinhopping(distance, np.zeros((2, 2)), (np.ones(2),), niter=10**7, progress=True)
    assert [status(result) for result in caught.value.result.results] == [jd.Status.RUNNING] * 2
