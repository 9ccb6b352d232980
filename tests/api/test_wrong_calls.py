"""A mistake in a call raises at once, names the argument and says what is accepted."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import distance, rosenbrock

import jaxdescent as jd

REFUSAL = (TypeError, ValueError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "simplex"}, "method.*'lbfgs'.*'simplex'"),
        ({"method": jd.LBFGS}, r"method.*LBFGS\(\)"),
        ({"gtol": -1e-6}, "gtol.*0 or more"),
        ({"gtol": np.nan}, "gtol.*0 or more"),
        ({"gtol": "tight"}, "gtol.*number"),
        ({"fatol": -1}, "fatol.*0 or more"),
        ({"frtol": -1}, "frtol.*0 or more"),
        ({"xatol": -1}, "xatol.*0 or more"),
        ({"gtol_norm": 0.5}, "gtol_norm.*inf"),
        ({"maxiter": -1}, "maxiter.*whole number"),
        ({"maxiter": 2.5}, "maxiter.*whole number"),
        ({"maxfev": 0}, "maxfev.*1 or more"),
        ({"max_step": 0}, "max_step.*above 0"),
        ({"max_step": "far"}, "max_step.*number"),
        ({"max_step": np.ones(3)}, r"max_step.*\(2,\)"),
        ({"history": "all"}, "history.*'values'"),
        ({"progress": "yes"}, "progress.*True"),
        ({"jac": "2-point"}, "jac.*forward"),
        ({"jac": lambda x: x[:1]}, r"jac.*shapes of x0.*\(1,\)"),
        ({"jac": True}, r"jac=True.*\(value, gradient\)"),
        ({"has_aux": True}, r"has_aux.*\(value, aux\)"),
        ({"callback": 3}, "callback.*function"),
        ({"linear_solver": "cg"}, "linear_solver.*matvec"),
        ({"fixed": True}, "all fixed"),
        ({"fixed": np.array([0, 1])}, "fixed.*boolean"),
        ({"bounds": (1.0, 0.0)}, "bounds.*lower <= upper"),
        ({"bounds": (np.nan, 1.0)}, "bounds.*NaN"),
        ({"bounds": (0, 1, 2)}, r"bounds.*\(lower, upper\)"),
        ({"bounds": (np.zeros(3), None)}, r"bounds.*\(2,\).*\(3,\)"),
        ({"bounds": [(0, 1), (2, 3)]}, r"could be \(lower, upper\) or.*pair"),
        ({"bounds": [(0, 1), (2, 3)]}, r"For pairs, write.*\[0.0, 2.0\].*\[1.0, 3.0\]"),
        ({"bounds": [(0, 1)] * 3}, "pair per variable, of which there are 2"),
        ({"method": jd.LBFGS(preconditioner=np.ones(3))}, "preconditioner.*2 variables"),
    ],
)
def test_a_wrong_option(options, message):
    with pytest.raises(REFUSAL, match=message):
        jd.minimize(rosenbrock, np.zeros(2), **options)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (jd.SteepestDescent, {"norm": 3}, "norm.*1, 2, inf"),
        (jd.SteepestDescent, {"norm": 1, "preconditioner": np.ones(2)}, "norm=2"),
        (jd.ConjugateGradient, {"beta": "fletcher"}, "beta.*'fletcher-reeves'"),
        (jd.ConjugateGradient, {"restart": "often"}, "restart.*'powell'"),
        (jd.ConjugateGradient, {"restart": 0}, "restart.*1 or more"),
        (jd.LBFGS, {"memory": 0}, "memory.*1 or more"),
        (jd.LBFGS, {"line_search": "wolfe"}, r"line_search.*Wolfe\(\)"),
        (jd.BFGS, {"preconditioner": [1.0, -1.0]}, "preconditioner.*positive"),
        (jd.Wolfe, {"c1": 0.5, "c2": 0.5}, "c1 < c2"),
        (jd.Armijo, {"shrink": 1.0}, "shrink.*between 0 and 1"),
        (jd.Armijo, {"initial_step": 0}, "initial_step.*above 0"),
        (jd.Exact, {"tol": -1}, "tol.*between 0 and 1"),
        (jd.FixedStep, {"step": -0.1}, "step.*above 0"),
    ],
)
def test_a_wrong_option_of_a_method_or_a_search(kind, options, message):
    with pytest.raises(REFUSAL, match=message):
        kind(**options)


@pytest.mark.parametrize(
    ("fun", "message"),
    [
        (lambda x: x**2, r"real scalar.*shape \(2,\).*jnp.sum"),
        (lambda x: 1j * x.sum(), "real scalar.*complex.*real part"),
        (lambda x: (x.sum(), x), "real scalar.*tuple.*has_aux=True"),
        (lambda x: None, "real scalar.*None"),
        ("rosenbrock", "fun must be a function"),
    ],
    ids=["vector", "complex", "pair", "none", "string"],
)
def test_a_wrong_objective(fun, message):
    with pytest.raises(TypeError, match=message):
        jd.minimize(fun, np.zeros(2))


@pytest.mark.parametrize("x0", [None, "zero", {}, np.zeros(0)], ids=repr)
def test_a_start_with_nothing_to_optimise(x0):
    with pytest.raises(REFUSAL, match="x0 must"):
        jd.minimize(jnp.sum, x0)


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        (np.zeros((0, 2)), {}, "starts.*at least one"),
        (1.0, {}, "starts.*axis"),
        ({"a": np.zeros(3), "b": np.zeros(4)}, {}, "3 in starts, 4 in starts"),
        (np.zeros((3, 2)), {"args_axes": 0}, "3 in starts, 2 in args"),
        (np.zeros((3, 2)), {"args_axes": 1}, "args_axes.*axis 1"),
        (np.zeros((3, 2)), {"args_axes": (0, 0)}, "args_axes"),
        (np.zeros((3, 2)), {"lanes": 0}, "lanes.*1 or more"),
        (np.zeros((3, 2)), {"workers": 0}, "workers.*1 or more"),
        (np.zeros((3, 2)), {"mesh": 4}, "mesh.*Mesh"),
        (np.zeros((3, 2)), {"tolerance": 1e-6}, "tolerance is not an option.*gtol"),
        (np.zeros((3, 2)), {"bounds": (np.zeros((3, 2)), 1)}, "bounds.*all starts share.*vmap"),
        ([{"a": 0.0}, {"a": 1.0}], {}, "starts.*jnp.stack"),
    ],
)
def test_a_wrong_sweep(starts, options, message):
    with pytest.raises(REFUSAL, match=message):
        jd.multistart(distance, starts, np.zeros(2), **options)


def test_an_objective_in_numpy_is_pointed_to_jax_numpy():
    with pytest.raises(TypeError, match=r"write them with jax\.numpy"):
        jd.minimize(lambda x: np.sin(x), 1.0)


def test_a_list_of_args_is_explained():
    with pytest.raises(TypeError, match="counts as one argument"):
        jd.minimize(lambda x, a, b: a * x**2 + b, 1.0, [1.0, 2.0])


def test_a_solver_refuses_what_is_not_its_state():
    with pytest.raises(TypeError, match="state must be what init"):
        jd.Solver(rosenbrock).step(np.zeros(2))


def test_dense_bfgs_on_a_million_variables_is_refused():
    with pytest.raises(ValueError, match=r"BFGS.*1,000,000.*8\.0 TB.*LBFGS"):
        jd.minimize(distance, np.zeros(10**6), 1.0, method="bfgs")


def test_a_history_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r'history.*GB.*history="values"'):
        jd.minimize(distance, np.zeros(10**6), 1.0, history=True)
    with pytest.raises(ValueError, match=r"history.*GB.*maxiter"):
        jd.multistart(distance, np.zeros((10**5, 2)), 1.0, history=True)


def test_max_bytes_moves_the_limit():
    def solve(x0, **options):
        return jd.minimize(distance, x0, 1.0, method="bfgs", **options).x

    x0 = jax.ShapeDtypeStruct((10**5,), float)
    assert jax.eval_shape(lambda x0: solve(x0, max_bytes=1e12), x0).shape == x0.shape
    with pytest.raises(ValueError, match="max_bytes"):
        solve(np.zeros(10), max_bytes=100)


def test_bounds_on_complex_parameters_are_refused():
    with pytest.raises(ValueError, match=r"bounds.*complex"):
        jd.minimize(abs, 1j, bounds=(0, 1))
