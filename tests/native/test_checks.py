"""The primitives and the error checks of other libraries."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from numpy.testing import assert_allclose
from support import QUICK
from test_rules import check, natively, normal

import jaxdescent as jd
from jaxdescent.native.program import Aborted, Unsupported


@pytest.fixture(autouse=True)
def as_those_libraries_need():
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.thorough
def test_an_adaptive_solve_with_its_gradient_and_a_linear_solve():
    def end(rates):
        term = diffrax.ODETerm(lambda t, y, _: -rates * y[::-1])
        steps = diffrax.PIDController(1e-4, 1e-6)
        saved = diffrax.SaveAt(ts=np.array([0.3, 1]))
        options = {"stepsize_controller": steps, "saveat": saved, "max_steps": 64}
        return diffrax.diffeqsolve(
            term, diffrax.Bosh3(), 0, 1, 0.1, jnp.ones(2), **options
        ).ys.sum()

    def solved(a):
        return lineax.linear_solve(lineax.MatrixLinearOperator(jnp.diag(a) + 3), a).value

    check({"ode": jax.value_and_grad(end), "linear": solved}, normal(2), tolerance=1e-9)


@pytest.mark.parametrize("width", [1, 4])
def test_a_check_aborts_only_in_a_lane_that_reaches_it(width):
    def root(x):
        return lax.cond(x > -5, lambda: jnp.sqrt(eqx.error_if(x, x < 0, "negative")), lambda: x)

    assert_allclose(natively(root, np.array([4.0, -9, 1, 9, 16]), width=width), [2, -9, 1, 3, 4])
    with pytest.raises(Aborted):
        natively(root, np.array([4.0, -9, 1, 9, -1]), width=width)


def test_a_check_ends_the_kernel_before_the_endless_loop_that_it_guards():
    def count_down(x):
        return lax.while_loop(lambda x: x != 0, lambda x: x - 1, eqx.error_if(x, x < 0, "") + 0.5)

    with pytest.raises(Aborted):
        natively(count_down, np.array([2.5, -1.0]))


def guarded(x, most):
    return jnp.sum((eqx.error_if(x, x > most, "too large") - 2) ** 2)


@pytest.mark.parametrize("solve", [jd.minimize, jd.multistart])
def test_a_check_that_trips_raises_its_own_error(solve):
    x0 = np.zeros(1 if solve is jd.minimize else (9, 1))
    found = solve(guarded, x0, 1e9, compiler="native", **QUICK)
    assert_allclose(getattr(found, "results", found).x, 2)
    with pytest.raises(ValueError, match="error check of Equinox"):
        solve(guarded, x0, 1.5, compiler="native", **QUICK)
    with pytest.raises(Exception, match="too large"):
        solve(guarded, x0, 1.5, **QUICK)


def with_a_host_branch(x):
    def from_host():
        return jax.pure_callback(np.ones_like, x, lax.stop_gradient(x))

    return jnp.sum((x - 2) ** 4 * lax.cond(x[0] > 1.9, from_host, lambda: jnp.ones_like(x)))


def test_a_branch_that_calls_back_gives_xlas_answer_and_spoils_no_checkpoint(tmp_path):
    starts, options = np.linspace(-3, 1, 40)[:, None], {"gtol": 1e-9, "workers": 1}
    results = jd.multistart(
        with_a_host_branch, starts, checkpoint=tmp_path / "a", **options
    ).results
    assert results.success.all()
    assert_allclose(results.x, 2, atol=1e-3)


def test_a_callback_sees_no_step_twice():
    seen = []
    options = {"callback": lambda so_far: seen.append(int(so_far.nit)), "gtol": 1e-9}
    result = jd.minimize(with_a_host_branch, np.full(1, -3.0), **options)
    assert seen == list(range(1, result.nit + 1))


def foreign(implementation):
    primitive = Primitive("foreign")
    primitive.def_abstract_eval(lambda x: x)
    primitive.def_impl(lambda x: implementation(primitive, x))
    return primitive.bind


def test_a_foreign_primitive_is_what_its_eager_call_runs():
    assert_allclose(natively(foreign(lambda _, x: jnp.sin(x)), normal(3)), np.sin(normal(3)))


@pytest.mark.parametrize(
    "implementation",
    [lambda _, x: np.sin(x), lambda primitive, x: jax.jit(primitive.bind)(x), lambda _, x: x[0]],
    ids=["in NumPy", "by compiling itself", "with another shape"],
)
def test_a_foreign_primitive_that_is_not_plain_jax_is_refused(implementation):
    with pytest.raises(Unsupported, match="primitive foreign"):
        natively(foreign(implementation), normal(3))
