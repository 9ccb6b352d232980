"""Methods and line searches together, and each method's directions against its formula."""

import jax.numpy as jnp
import numpy as np
import pytest
from by_hand import descend, direction_at
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    bowl,
    bowl_gradient,
    bowl_gradients,
    bowl_hessian,
    bowl_minimizer,
    directions,
    path,
    random_bowl,
    seeds,
    status,
    step_sizes,
    trace_bowl,
)

import jaxdescent as jd

ARMIJO, EXACT = jd.Armijo(c1=0.1), jd.Exact()
STRONG, WEAK = jd.Wolfe(0.1, 0.4), jd.Wolfe(0.1, 0.4, strong=False)


# A search sees only scalars, so every pair is not needed. These have each method with a search
# that tests the slope and with one that does not, and each search with and without whole steps.
@pytest.mark.parametrize(
    ("kind", "search"),
    [
        (jd.SteepestDescent, ARMIJO),
        (jd.SteepestDescent, EXACT),
        (jd.ConjugateGradient, ARMIJO),
        (jd.ConjugateGradient, STRONG),
        (jd.ConjugateGradient, WEAK),
        (jd.BFGS, ARMIJO),
        (jd.BFGS, WEAK),
        (jd.BFGS, EXACT),
        (jd.LBFGS, ARMIJO),
        (jd.LBFGS, STRONG),
        (jd.LBFGS, EXACT),
    ],
    ids=lambda value: getattr(value, "__name__", None) or repr(value),
)
@given(seed=seeds)
def test_steps_descend_and_meet_the_conditions_of_their_search(kind, search, seed):
    x0, args = random_bowl(seed)
    result = trace_bowl(kind(line_search=search), x0, args)
    assert status(result) == jd.Status.CONVERGED_GTOL
    assert_allclose(result.x, bowl_minimizer(*args), atol=1e-7)

    steps, gradients = np.diff(path(result), axis=0), bowl_gradients(result, args)
    assert np.max(abs(gradients[-1])) <= 1e-8 + 1e-14
    before, after = np.sum(gradients[:-1] * steps, axis=1), np.sum(gradients[1:] * steps, axis=1)
    changes = np.diff([bowl(x, *args) for x in path(result)])
    assert np.all(before < 0)
    assert np.all(changes <= getattr(search, "c1", 0) * before + 1e-14)
    if isinstance(search, jd.Wolfe):
        assert np.all((abs(after) if search.strong else -after) <= -(search.c2 + 1e-5) * before)
    if isinstance(search, jd.Exact):
        assert np.all(abs(after) <= -1e-5 * before)


@pytest.mark.parametrize("kind", [jd.SteepestDescent, jd.ConjugateGradient, jd.BFGS, jd.LBFGS])
def test_every_method_converges_with_a_fixed_step(kind):
    x0, args = random_bowl(0)
    result = trace_bowl(kind(line_search=jd.FixedStep(0.08)), x0, args)
    assert result.success
    assert_allclose(result.x, bowl_minimizer(*args), atol=1e-7)
    assert_allclose(step_sizes(result), 0.08)
    assert result.nfev == result.nit + 1


def two_leaves(tree, *args):
    return bowl(jnp.concatenate([tree["a"], tree["b"]]), *args)


@pytest.mark.parametrize("normalize", [False, True])
@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_the_steepest_direction_in_each_norm(norm, dual, normalize):
    x0, args = random_bowl(1)
    g = bowl_gradient(x0, *args)
    unit = {1: np.sign(g) * (abs(g) == max(abs(g))), 2: g / np.linalg.norm(g), np.inf: np.sign(g)}
    expected = -unit[norm] * (1 if normalize else np.linalg.norm(g, dual))
    found, _ = direction_at(jd.SteepestDescent(norm, normalize), (), x0, x0, args)
    assert_allclose(found, expected, rtol=1e-12)


def test_a_norm_spans_the_whole_pytree():
    x0, args = random_bowl(1)
    g = bowl_gradient(x0, *args)
    method = jd.SteepestDescent(normalize=True, line_search=jd.FixedStep(1e-3))
    start = {"a": x0[:1], "b": x0[1:]}
    x = jd.minimize(two_leaves, start, args, method=method, maxiter=1, gtol=0).x
    assert_allclose(np.r_[x["a"], x["b"]], x0 - 1e-3 * g / np.linalg.norm(g), rtol=1e-12)


FORMULAS = {
    "fletcher-reeves": lambda g, old, d, y, hessian: g @ g / (old @ old),
    "polak-ribiere": lambda g, old, d, y, hessian: g @ y / (old @ old),
    "polak-ribiere+": lambda g, old, d, y, hessian: max(g @ y / (old @ old), 0),
    "hestenes-stiefel": lambda g, old, d, y, hessian: g @ y / (d @ y),
    "dai-yuan": lambda g, old, d, y, hessian: g @ g / (d @ y),
    "hager-zhang": lambda g, old, d, y, hessian: (y - 2 * d * (y @ y) / (d @ y)) @ g / (d @ y),
    "daniel": lambda g, old, d, y, hessian: g @ hessian @ d / (d @ hessian @ d),
}


def by_minimize(method, x0, args, gtol):
    result = trace_bowl(method, x0, args, gtol)
    assert result.success
    return path(result), directions(result)


def assert_conjugate_directions(method, formula, is_due=lambda age, g, old: False, run=descend):
    for seed in range(10):
        x0, args = random_bowl(seed, condition=30, quartic=5.0)
        x, d = run(method, x0, args, gtol=1e-5)
        g = np.array([bowl_gradient(point, *args) for point in x])
        assert_allclose(d[0], -g[0], rtol=1e-9)
        age = 1
        for k in range(1, len(d)):
            beta = formula(g[k], g[k - 1], d[k - 1], g[k] - g[k - 1], bowl_hessian(x[k], *args))
            expected, age = beta * d[k - 1] - g[k], age + 1
            if expected @ g[k] >= 0 or is_due(age - 1, g[k], g[k - 1]):
                expected, age = -g[k], 1
            assert_allclose(d[k], expected, atol=1e-6 * np.linalg.norm(expected))


@pytest.mark.parametrize("beta", FORMULAS)
def test_each_beta_follows_its_formula(beta):
    # A loose search, because an exact one hides the differences between the rules.
    method = jd.ConjugateGradient(beta, restart=None, line_search=jd.Wolfe(c2=0.45))
    assert_conjugate_directions(method, FORMULAS[beta])


def test_beta_can_be_a_function_and_an_uphill_direction_restarts():
    def turn_uphill(g, old, d):
        return 2 * (g @ g) / (g @ d)

    method = jd.ConjugateGradient(turn_uphill, restart=None, line_search=jd.Armijo(c1=0.1))
    assert_conjugate_directions(method, lambda *terms: 0)
    method = jd.ConjugateGradient(lambda g, old, d: g @ g / (old @ old) / 2, restart=None)
    assert_conjugate_directions(method, lambda *terms: FORMULAS["fletcher-reeves"](*terms) / 2)


@pytest.mark.parametrize(
    ("restart", "is_due"),
    [
        (3, lambda age, g, old: age == 3),
        ("n", lambda age, g, old: age == len(g)),
        ("powell", lambda age, g, old: abs(g @ old) >= 0.2 * g @ g),
    ],
    ids=["period", "n", "powell"],
)
def test_restarts_come_when_the_policy_says(restart, is_due):
    method = jd.ConjugateGradient("fletcher-reeves", restart)
    assert_conjugate_directions(method, FORMULAS["fletcher-reeves"], is_due)


def test_a_solve_follows_the_directions_of_a_rule_that_needs_the_hessian_and_restarts():
    method = jd.ConjugateGradient("daniel", restart=3, line_search=jd.Wolfe(c2=0.45))
    assert_conjugate_directions(method, FORMULAS["daniel"], lambda age, *_: age == 3, by_minimize)


def two_loop_recursion(g, pairs):
    weights = []
    for s, y in reversed(pairs):
        weights.append(s @ g / (s @ y))
        g = g - weights[-1] * y
    s, y = pairs[-1]
    r = g * (s @ y) / (y @ y)
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        r = r + s * (weight - y @ r / (s @ y))
    return -r


@pytest.mark.parametrize(("n", "memory"), [(8, 1), (8, 3), (300, 5)])
def test_lbfgs_is_the_two_loop_recursion_also_after_its_memory_wraps(n, memory):
    x0, args = random_bowl(0, n, condition=100)
    result = trace_bowl(jd.LBFGS(memory), x0, args, gtol=1e-4)
    g, d = bowl_gradients(result, args), directions(result)
    pairs = list(zip(np.diff(path(result), axis=0), np.diff(g, axis=0), strict=True))
    assert result.nit > 3 * memory
    for k in range(1, len(d)):
        expected = two_loop_recursion(g[k], pairs[max(k - memory, 0) : k])
        assert_allclose(d[k], expected, atol=1e-6 * np.linalg.norm(expected))


@pytest.mark.parametrize("kind", [jd.ConjugateGradient, jd.BFGS, jd.LBFGS])
def test_exact_steps_end_on_a_quadratic_in_n_steps(kind):
    x0, args = random_bowl(0, quartic=0.0)
    result = trace_bowl(kind(line_search=jd.Exact()), x0, args)
    assert result.success and result.nit == len(x0)
    assert_allclose(result.x, np.linalg.solve(*args[:2]), atol=1e-8)


@pytest.mark.parametrize("kind", [jd.SteepestDescent, jd.ConjugateGradient, jd.BFGS, jd.LBFGS])
def test_the_inverse_hessian_as_a_preconditioner_gives_newtons_step(kind):
    x0, args = random_bowl(0, condition=1e4, quartic=0.0)
    result = trace_bowl(kind(preconditioner=np.linalg.inv(args[0])), x0, args)
    assert result.nit == 1
    assert_allclose(result.x, np.linalg.solve(*args[:2]), atol=1e-9)


WEIGHTS = {"a": np.array([1e-3]), "b": np.array([1.0, 10.0, 1e3])}


@pytest.mark.parametrize(
    "preconditioner",
    [WEIGHTS, [1e-3, 1.0, 10.0, 1e3], lambda g: {key: WEIGHTS[key] * g[key] for key in g}],
    ids=["pytree", "flat", "function"],
)
def test_forms_of_a_diagonal_preconditioner_on_a_pytree(preconditioner):
    weights = np.r_[WEIGHTS["a"], WEIGHTS["b"]]
    x0, args = {"a": np.ones(1), "b": np.ones(3)}, (np.diag(1 / weights), np.ones(4), 0.0)
    method = jd.LBFGS(preconditioner=preconditioner)
    result = jd.minimize(two_leaves, x0, args, method=method, gtol=1e-9)
    assert result.nit == 1
    assert_allclose(np.r_[result.x["a"], result.x["b"]], weights)


@pytest.mark.parametrize(
    ("name", "method"), [("CG", jd.ConjugateGradient()), ("L-BFGS-B", jd.LBFGS())]
)
def test_a_name_in_any_case_means_the_method_with_its_defaults(name, method):
    x0, args = random_bowl(0)
    assert_array_equal(path(trace_bowl(name, x0, args)), path(trace_bowl(method, x0, args)))
