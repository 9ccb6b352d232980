"""Complex numbers, which the native compiler holds as pairs of reals, against XLA and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg, special
from numpy.testing import assert_allclose
from test_rules import check, natively, normal

import jaxdescent as jd
from jaxdescent.native.program import Unsupported

COMPLEX = [np.complex64, np.complex128]
WITH_CUTS = {
    "sqrt": np.sqrt,
    "rsqrt": lambda z: 1 / np.sqrt(z),
    "log": np.log,
    "log1p": lambda z: np.log(joined(z.real + 1, z.imag)),
    **{name: getattr(np, "arc" + name[1:]) for name in "asin acos atan asinh acosh atanh".split()},
}
ENTIRE = "exp exp2 expm1 sin cos tan sinh cosh tanh logistic abs sign square neg conj".split()


def joined(real, imag, dtype=complex):
    """Join two parts. Arithmetic would lose the signs of zeros, and make NaN of infinities."""
    z = np.array(np.broadcast_arrays(real, imag)[0], dtype)
    z.imag = imag
    return z


def waves(*shape, seed=0):
    return joined(normal(*shape, seed=seed), normal(*shape, seed=seed + 100))


@pytest.mark.parametrize("dtype", COMPLEX)
def test_functions_and_their_derivatives(dtype):
    def with_slope(f):
        return lambda z, w: jax.jvp(f, (z,), (w,))

    functions = {
        **{name: with_slope(getattr(lax, name)) for name in (*ENTIRE, *WITH_CUTS)},
        "arithmetic": lambda z, w: (z + w, z - w, z * w, z / w, 2 / z, z * w.real, z / w.imag),
        "powers": lambda z, w: (z**w, z**0, z**3, z**-2, z**0.7, z ** (w.real > 0).astype(int)),
        "of zero": lambda z, w: ((0 * z) ** 2.5, (0 * z) ** (0 * w), jnp.sign(0 * z), abs(0 * z)),
        "parts": lambda z, w: (jnp.angle(z), lax.complex(z.imag, w.real), jnp.log2(z)),
        "tests": lambda z, w: (z == w, z != z.conj(), z == z, z < w, jnp.isfinite(z / 0)),
        "conversions": lambda z, w: [x.astype(t) for x in (z, z.real > 0) for t in COMPLEX],
    }
    z, w = (waves(9, seed=seed).ravel().astype(dtype) for seed in (0, 1))
    check(functions, z, w, tolerance=1e-12 if dtype == np.complex128 else 2e-5)


@pytest.mark.parametrize("dtype", COMPLEX)
def test_nothing_overflows_or_cancels_before_its_result_does(dtype):
    random, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = 2.0 ** random.uniform(info.minexp + 40, info.maxexp - 4, 600)
    z, w = (joined(*(sizes * random.normal(size=(2, 600))), dtype) for _ in "12")
    small = z / abs(z) * (10 ** random.uniform(-18, -9, 600)).astype(info.dtype)
    edge = joined(np.log(info.max) + 0.2, np.pi / 4 + 0 * sizes, dtype)

    def results(xp, z, w, small, edge):
        return z / w, abs(z), xp.sqrt(z), xp.log(z), xp.tanh(z), xp.expm1(small), xp.exp(edge) / 4

    found = natively(lambda *a: (*results(jnp, *a), jnp.log1p(a[2])), z, w, small, edge)
    wide = [each.astype(complex) for each in (z, w, small, edge)]
    for a, b in zip(found, (*results(np, *wide), wide[2] - wide[2] ** 2 / 2), strict=True):
        assert_allclose(a, b, 8 * info.eps)


def test_each_side_of_a_branch_cut():
    along, across = np.meshgrid([-3, -1.5, -0.5, 0.5, 1.5, 3], [0, -0.0, 1e-30, -1e-30])
    z = np.r_[joined(along, across), joined(across, along)].ravel()
    functions = {name: getattr(lax, name) for name in WITH_CUTS}
    functions |= {"pow": lambda z: z**0.3, "angle": jnp.angle}
    functions["after arithmetic"] = lambda z: [
        jnp.log(w)
        for x in (z, z.real.astype(complex))
        for w in (2 * x, x * -x, -x + 1, 1 - x, x - 1)
    ]
    check(functions, z)


def test_zeros_and_infinities_in_quotients_roots_and_exponentials():
    ends = np.array([0, 2, -3, np.inf, -np.inf])
    z = joined(*np.meshgrid(ends, ends)).ravel()
    functions = {
        "plain": lambda z: (abs(z), jnp.sqrt(z), jnp.log(z).real, jnp.exp(z.real + 0j)),
        "quotient": lambda z: (1 + 2j) / z,
    }
    check(functions, z)


@pytest.mark.parametrize("shape", [(3, 2), (6, 26)])
def test_arrays_loops_and_branches(shape):
    def loops(s, i, a):
        def body(carry, row):
            turned = lax.cond(row[0].real > 0, lambda: carry * row, lambda: carry.conj())
            return turned, turned.sum()

        shrunk = jax.vmap(lambda z: lax.while_loop(lambda z: abs(z) > 0.3, lambda z: z / 2j, z))
        return lax.scan(body, s[0], a), shrunk(a[0])

    functions = {
        "views": lambda s, i, a: (a, s, a.T.ravel(), a[::-1, 1:], jnp.r_[a, s], jnp.tile(a, 2)),
        "joins": lambda s, i, a: (jnp.pad(a, 1, constant_values=2j), jnp.split(a, [1]), a[:0]),
        "constants": lambda s, i, a: (a[0] + np.arange(shape[1]) * 1j, lax.iota(complex, 5)),
        "sums": lambda s, i, a: (a.sum(), a.mean(0), a.prod(0), a.cumsum(1), a.cumprod(0), a.var()),
        "products": lambda s, i, a: (a @ s.T, a.real @ s[0], jnp.vdot(a, s), jnp.convolve(*a[:2])),
        "gather": lambda s, i, a: (a[i], a.at[i].get(mode="fill", fill_value=2 - 1j), s[i[0]]),
        "scatter": lambda s, i, a: (a.at[i].add(s[0]), a.at[i[0]].set(1j), jnp.triu(a)),
        "loops": loops,
        "gradient": lambda s, i, a: jax.grad(lambda a: jnp.sum(abs(a[i] @ s[0]) ** 3))(a),
    }
    places = np.random.default_rng(0).integers(-7, 8, (len(normal()), 3))
    check(functions, places, waves(*shape), shared=(waves(*shape, seed=1)[0],), widths=(1, 4))


def test_linear_algebra():
    def positive(a):
        return a @ a.conj().T + jnp.eye(4)

    functions = {
        "cholesky": lambda a: jnp.linalg.cholesky(positive(a)),
        "triangular": lambda a: [linalg.solve_triangular(a, a[0], trans) for trans in "NTC"],
        "lu": lambda a: (lax.linalg.lu(a), jnp.linalg.det(a), jnp.linalg.inv(a)),
        "gradient": jax.grad(lambda a: abs(jnp.linalg.solve(a, a[0] + 1).sum())),
    }
    check(functions, waves(4, 4), tolerance=1e-9)


def test_the_faddeeva_function():
    def voigt(z):
        return special.wofz(z).real

    check({"value": special.wofz, "slope": jax.grad(voigt)}, 2 * waves(5).ravel(), tolerance=1e-10)


@pytest.mark.parametrize(
    "function", [jnp.sort, lambda z: z.at[0].mul(2j), lambda z: lax.max(z, -z)]
)
def test_what_has_a_rule_only_for_reals_is_refused(function):
    with pytest.raises(Unsupported, match="of complex numbers"):
        natively(function, waves(3))


def test_a_sweep_with_complex_variables_data_and_aux():
    def misfit(z, matrix, data):
        misses = matrix @ z - data
        return jnp.vdot(misses, misses).real, misses

    matrix, data = waves(5, 2)[0], waves(5, seed=1)
    options = {"args_axes": (None, 0), "has_aux": True, "gtol": 1e-9, "compiler": "native"}
    results = jd.multistart(misfit, waves(2, seed=2), (matrix, data), **options).results
    expected = np.linalg.lstsq(matrix, data.T)[0].T
    assert_allclose(results.x, expected, atol=1e-8)
    assert_allclose(results.aux, expected @ matrix.T - data, atol=1e-8)


def test_a_fit_of_an_impedance():
    def impedance(w, series, parallel, time, exponent):
        return series + parallel / (1 + (1j * w * time) ** exponent)

    w, truth = np.logspace(-2, 2, 41), [0.5, 2, 1.5, 0.8]
    fit = jd.curve_fit(impedance, w, impedance(w, *truth), [1, 1, 1, 1], compiler="native")
    assert_allclose(fit[0], truth, rtol=1e-8)
