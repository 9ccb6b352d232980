"""A cached program never applies an earlier objective's custom rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdescent as jd
from jaxdescent.problem.function import Recipe
from jaxdescent.tracing.programs import Programs
from jaxdescent.tracing.rules import derivatives_taken

X = np.zeros(())


def times(w, x):
    """Multiply by `w`, a vector, which is data to a program. A number would show in its key."""
    return jnp.sum(w * x)


def forward_rule(w):
    grow = jax.custom_jvp(lambda x: jnp.exp(times(w, x)))
    grow.defjvp(lambda x, t: (grow(*x), times(w, grow(*x) * t[0])))
    return grow


def reverse_rule(w):
    grow = jax.custom_vjp(lambda x: jnp.exp(times(w, x)))
    grow.defvjp(lambda x: (grow(x),) * 2, lambda value, weight: (times(w, value * weight),))
    return grow


def rule_that_holds_an_input(w):
    grow = jax.custom_jvp(lambda x, held: jnp.exp(times(w, x)))

    def rule(primals, tangents):
        assert isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
        return grow(*primals), times(w, grow(*primals) * tangents[0])

    grow.defjvp(rule, symbolic_zeros=True)
    return lambda x: grow(x, 1.0)


def rule_in_a_loop(w):
    return lambda x: jax.lax.scan(lambda x, _: (forward_rule(w)(x), None), x, length=1)[0]


def rule_on_the_host(w):
    """Give exp(wx), of which only the second derivative asks the host."""
    slope = jax.custom_jvp(lambda x: times(w, jnp.exp(times(w, x))))
    slope.defjvp(lambda x, t: (slope(*x), jax.pure_callback(lambda: w[0], X) * slope(*x) * t[0]))
    grow = jax.custom_jvp(lambda x: jnp.exp(times(w, x)))
    grow.defjvp(lambda x, t: (grow(*x), slope(*x) * t[0]))
    return grow


def staged(use, fun, x=X, owner=None):
    function, args = Recipe.read(fun, None, False).trace(x, ())
    with Programs(owner or fun, (function, x), args) as programs:
        return programs.run(use)


def slope(function):
    return lambda x: function.outputs(x).grad


def curvature(settings, args):
    return jax.grad(slope(settings[0]))(settings[1])


@pytest.mark.parametrize(
    "make", [forward_rule, reverse_rule, rule_that_holds_an_input, rule_in_a_loop, rule_on_the_host]
)
def test_a_second_derivative_is_by_this_calls_rule(make):
    for w in (1.0, 10.0):
        assert_allclose(staged(curvature, make(jnp.array([w, 0]))), w**2)


@pytest.mark.parametrize("fun", [forward_rule(np.array([3.0, 0])), jax.nn.relu, jax.nn.softplus])
def test_the_same_rules_compile_nothing(fun, compilations):
    first = staged(curvature, lambda x: fun(x))
    compilations.clear()
    assert_allclose(staged(curvature, lambda x: fun(x)), first)
    assert not compilations


@pytest.mark.parametrize("make", [forward_rule, reverse_rule])
def test_a_rule_may_close_over_args(make):
    recipe = Recipe.read(lambda x, w: make(w)(x), None, False)
    for w in (np.array(2.0), 10.0):
        function, args = recipe.trace(X, (w,))
        with Programs(recipe.owner, (function, X), args) as programs:
            assert_allclose(programs.run(curvature), w**2)
    of_each_start = recipe.trace(X, (jax.ShapeDtypeStruct((), float),))[0]
    assert_allclose(of_each_start.outputs(X, np.array(3.0)).grad, 3)


def values_of_a_batch(settings, args):
    return jax.vmap(lambda x: settings[0].outputs(x).value)(jnp.ones(3))


def test_a_batch_is_by_this_calls_rule(compilations):
    def values(w):
        scale = jax.custom_batching.custom_vmap(lambda x: times(w, x))
        scale.def_vmap(lambda size, is_batched, x: (w.sum() * x, is_batched[0]))
        function, args = Recipe.read(lambda x: (scale(x), x), True, False).trace(X, ())
        with Programs(scale, (function, X), args) as programs:
            return programs.run(values_of_a_batch)

    for w in (jnp.array([1.0, 0]), jnp.array([10.0, 0])):
        assert_allclose(values(w), w[0])
    compilations.clear()
    values(w)
    assert not compilations


def chain(order, w):
    """Give exp, whose rules are right until that for the derivative of `order`, which has w."""
    grow = jax.custom_jvp(lambda x: jnp.exp(x))
    after = (lambda x: w * jnp.exp(x)) if order == 1 else chain(order - 1, w)
    grow.defjvp(lambda x, t: (jnp.exp(*x), after(*x) * t[0]))
    return grow


@pytest.mark.parametrize("outside", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_a_caller_who_differentiates_further_gets_this_calls_rules(outside):
    for w in (1.0, 10.0):
        second = jax.grad(jax.grad(lambda x, w=w: staged(curvature, chain(4, w), x, owner=chain)))
        assert_allclose(outside(second)(X), w)


def test_the_callers_derivatives_are_counted():
    seen = []

    def note(x, y):
        seen.append(derivatives_taken([x, y]))
        return x * y

    jax.vmap(note)(np.ones(2), np.ones(2))
    jax.grad(note)(1.0, 1.0)
    jax.jacfwd(jax.grad(note, 1))(1.0, 1.0)
    jax.make_jaxpr(jax.grad(note))(1.0, 1.0)
    assert seen == [0, 1, 2, None]


def test_error_bars_follow_an_array_that_only_a_rule_closes_over():
    result = jd.Result(np.zeros(1), X, np.zeros(1), None, np.int32(1), np.int32(1), np.int32(0))
    for w in (np.array([1.0]), np.array([10.0])):
        errors = jd.uncertainty(lambda x, w=w: jnp.sum(forward_rule(w)(x) - w * x), result)
        assert_allclose(errors.stderr, 1 / w)
