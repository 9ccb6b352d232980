"""Each rule of the native compiler against XLA, with NaN, infinities and extreme arguments."""

import math
from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.experimental import ode
from jax.scipy import linalg, special, stats

from jaxdescent.linear.filled import combine_filled, project_filled
from jaxdescent.native import kernel
from jaxdescent.native.mapping import Map
from jaxdescent.native.program import Unsupported
from jaxdescent.tracing.branches import Style, styled

ROWS = 11  # More than the lanes, and no multiple of them.
FLOATS = [np.float32, np.float64]


def natively(function, *rows, shared=(), width=4):
    jaxpr, output = jax.make_jaxpr(function, return_shape=True)(*shared, *(r[0] for r in rows))
    return jax.tree.structure(output).unflatten(Map(jaxpr, len(shared), width)(shared, rows))


def check(functions, *rows, shared=(), widths=(4,), tolerance=1e-12):
    """Compare the compilers. A dictionary of functions makes one program for each."""

    def each(*arrays):
        return {name: function(*arrays) for name, function in functions.items()}

    expected = jax.jit(lambda s, r: lax.map(lambda row: each(*s, *row), r))(shared, rows)
    for width in widths:
        found = natively(each, *rows, shared=shared, width=width)
        for (path, a), b in zip(
            jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
        ):
            assert a.dtype == b.dtype, path
            if a.dtype.kind in "fc":
                np.testing.assert_allclose(a, b, tolerance, tolerance, err_msg=str(path))
            else:
                np.testing.assert_array_equal(a, b, err_msg=str(path))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(ROWS, *shape))


def awkward(dtype):
    info = np.finfo(dtype)
    sizes = [0, info.tiny, 1e-20, 0.5, 1, 1.5, 2, 2.5, 3, 1e10, info.max, np.inf]
    return np.array([np.nan, *sizes, *np.negative(sizes)], dtype)


def everywhere(dtype):
    """Give every magnitude, the usual ones densely, and the edges of exp's range."""
    random, info = np.random.default_rng(0), np.finfo(dtype)
    spread = 2.0 ** random.uniform(info.minexp, info.maxexp - 1, 1500)
    edges = np.log([float(info.max), float(info.tiny)])[:, None] + random.uniform(-1, 1, (2, 50))
    parts = [spread, random.uniform(0, 2, 1500), random.uniform(0, 100, 1500), edges.ravel()]
    near_zeros = np.arange(1, 300) * np.pi / 2
    sizes = np.concatenate([*parts, near_zeros, 2.0 ** random.uniform(5, 30, 500)]).astype(dtype)
    return np.concatenate([sizes, -sizes, awkward(dtype)])


ACCURATE = {
    **{
        name: (getattr(lax, name), getattr(np, name))
        for name in "exp expm1 exp2 log log1p sin cos tan sinh cosh tanh sqrt cbrt".split()
    },
    **{
        name: (getattr(lax, name), getattr(np, "arc" + name[1:]))
        for name in "asin acos atan asinh acosh atanh".split()
    },
    "log2": (jnp.log2, np.log2),
    "log10": (jnp.log10, np.log10),
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "logistic": (lax.logistic, scipy.special.expit),
    "erf": (lax.erf, scipy.special.erf),
    "erfc": (lax.erfc, np.vectorize(math.erfc)),
    "erf_inv": (lax.erf_inv, scipy.special.erfinv),
    "bessel_i0e": (lax.bessel_i0e, scipy.special.i0e),
    "bessel_i1e": (lax.bessel_i1e, scipy.special.i1e),
}


@pytest.mark.parametrize("dtype", FLOATS)
def test_functions_are_right_to_a_few_ulps_over_their_whole_range(dtype):
    x, info = everywhere(dtype), np.finfo(dtype)
    found = natively(lambda x: {name: f(x) for name, (f, _) in ACCURATE.items()}, x)
    for name, (_, exact) in ACCURATE.items():
        with np.errstate(all="ignore"):
            expected = exact(x.astype(np.float64)).astype(dtype)
        np.testing.assert_allclose(found[name], expected, 5 * info.eps, 2 * info.tiny, err_msg=name)


@pytest.mark.parametrize("dtype", FLOATS)
def test_powers_keep_their_digits_up_to_the_edges_of_the_range(dtype):
    random, info = np.random.default_rng(0), np.finfo(dtype)
    x = np.exp(random.normal(size=9000) * 10.0 ** random.uniform(-3, 1.3, 9000)).astype(dtype)
    x = x[x != 1]
    y = (random.uniform(-1, 1, x.size) ** 3 * np.log(info.max) / np.log(x)).astype(dtype)
    expected = np.float64(x) ** np.float64(y)
    # exp(y·log x) alone would lose as many ulps as the result's logarithm is large.
    allowed = info.eps * (4 + abs(np.log(expected)) / 32) * expected + 2 * info.tiny
    assert np.all(abs(natively(lax.pow, x, y) - expected) <= allowed)


@pytest.mark.parametrize("dtype", FLOATS)
def test_a_power_that_a_float_can_hold_is_exact(dtype):
    info, cases = np.finfo(dtype), []
    most = 2 ** (info.nmant + 1)
    large = np.random.default_rng(0).integers(2, math.isqrt(most), 300).tolist()
    for odd in [*range(3, 400, 2), *large]:
        powers = [k for k in range(1, 40) if odd**k < most]
        for root in (Fraction(odd) * Fraction(2) ** shift for shift in (0, -odd.bit_length(), -3)):
            cases += [
                (root**d, n / d, root**n) for d in powers if d.bit_count() == 1 for n in powers
            ]
    exponents = range(info.minexp, info.maxexp)
    cases += [(2.0**d, n / d, 2.0**n) for d in (1, 2, -4, 64) for n in exponents]
    cases += [(x, 1, x) for x in everywhere(dtype) if x >= info.tiny]
    x, y, expected = np.array(cases, float).astype(dtype).T
    np.testing.assert_array_equal(natively(lax.pow, x, y), expected)


@pytest.mark.parametrize("dtype", FLOATS)
def test_logarithms_and_roots_that_are_whole_are_exact(dtype):
    info, whole = np.finfo(dtype), np.arange(1.0, 1000)
    twos, tens = np.arange(info.minexp, info.maxexp), np.arange(-37, 39)
    for function, x, expected in [
        (jnp.log2, 2.0**twos, twos),
        (jnp.log10, np.array([float(f"1e{k}") for k in tens]), tens),
        (lambda x: jnp.log(x) / math.log(3), 3.0 ** np.arange(15), np.arange(15)),
        (jnp.exp2, twos, 2.0**twos),
        (lambda n: jnp.ldexp(dtype(1), n.astype(int)), twos, 2.0**twos),
        (lambda x: jnp.stack([x**0.5, jnp.sqrt(x)]), whole**2, np.c_[whole, whole]),
    ]:
        np.testing.assert_array_equal(natively(function, x.astype(dtype)), expected)


@pytest.mark.parametrize("dtype", FLOATS)
def test_zeros_keep_their_signs_and_poles_their_values(dtype):
    unary = "sin tan sinh tanh expm1 log1p atan erf erf_inv bessel_i1e sqrt sign neg".split()

    def zeros(a, b):
        pair, ends = jnp.stack([a, b]), [b, dtype(0), -dtype(0)]
        return {
            **{name: getattr(lax, name)(a) for name in unary},
            "extremes": [(f(a, end), f(end, a)) for f in (lax.max, lax.min) for end in ends],
            "of many": (pair.max(), pair.min(), lax.cummax(pair), jnp.tile(pair, 20).max()),
            "clipped": (jax.nn.relu(a), jnp.clip(a, 0, 1), lax.clamp(b, a, dtype(1))),
            "folded": (a - dtype(0), a + -dtype(0), dtype(0) - a, a * dtype(0), a**3.0, a**0.5),
        }

    def poles(a, b):
        x = jnp.stack([a, a - 1, a - 2])
        return lax.digamma(x), lax.lgamma(x), lax.polygamma(dtype(1), x), lax.polygamma(dtype(2), x)

    a, b = np.array([[0, 0, -0.0, -0.0], [0, -0.0, 0, -0.0]], dtype)
    signs = {"signs": lambda a, b: jax.tree.map(jnp.signbit, zeros(a, b))}
    check(signs | {"poles": poles}, a, b, widths=(1, 4))


def test_special_functions_and_their_first_two_derivatives():
    functions = {"lgamma": lax.lgamma, "erfc": lax.erfc, "i0": special.i0, "ndtr": special.log_ndtr}

    def with_derivatives(f):
        return lambda x: (f(x), jax.grad(f)(x), jax.grad(jax.grad(f))(x))

    x = np.r_[np.random.default_rng(0).uniform(0.01, 9, 40), 1e-3, 30]
    check({name: with_derivatives(f) for name, f in functions.items()}, x, tolerance=1e-9)
    x = np.r_[-x, np.nan]
    found = natively(
        lambda x: (lax.digamma(x), lax.polygamma(1.0, x), lax.polygamma(2.0, x)), x[x != -30]
    )
    x = x[x != -30]
    np.testing.assert_allclose(found[0], scipy.special.psi(x), 1e-12)
    for order in (1, 2):
        np.testing.assert_allclose(found[order], scipy.special.polygamma(order, x), 1e-10)


@pytest.mark.parametrize("dtype", FLOATS)
def test_arithmetic_on_every_pair_of_awkward_floats(dtype):
    binary = "add sub mul div rem max min pow atan2 nextafter eq ne lt le gt ge".split()
    unary = "neg abs sign floor ceil round is_finite square".split()
    functions = {
        **{name: getattr(lax, name) for name in binary},
        **{name: partial(lambda f, a, b: f(a), getattr(lax, name)) for name in unary},
        "to even": lambda a, b: jnp.round(a),
        "clamp": lambda a, b: lax.clamp(b, a, dtype(2)),
        "with a constant": lambda a, b: (lax.max(a, dtype(0)), lax.min(dtype(1), a), a * 1, a + 0),
        "powers": lambda a, b: (a**0, a**3, a**-2, a**2.0, a**0.5),
        "conversions": lambda a, b: [a.astype(t) for t in "int32 int64 uint8 bool float64".split()],
        "bits": lambda a, b: lax.bitcast_convert_type(a, f"int{8 * a.itemsize}"),
        "barrier": lambda a, b: lax.reduce_precision(
            a, np.finfo(dtype).nexp, np.finfo(dtype).nmant
        ),
    }
    a, b = (each.ravel() for each in np.meshgrid(awkward(dtype), awkward(dtype)))
    check(functions, a, b, widths=(1, 4), tolerance=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.int32, np.uint64, np.int8])
def test_arithmetic_on_every_pair_of_awkward_integers(dtype):
    names = "add sub mul div rem max min eq lt ge bitwise_and bitwise_or bitwise_xor".split()
    names += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    functions = {name: getattr(lax, name) for name in names}
    functions["unary"] = lambda a, b: (~a, lax.sign(a), -a, abs(a), a**3, a // b, a % b)
    functions["conversions"] = lambda a, b: [a.astype(t) for t in ("int16", "uint32", "float64")]
    functions["cases"] = lambda a, b: lax.select_n((a % 3).astype("int32"), a, b, a + b)
    info = np.iinfo(dtype)
    values = np.array([0, 1, 2, 7, 31, 32, 64, 100, -1, -2, -7]).astype(dtype)
    values = np.r_[values, np.array([info.min, info.max], dtype)]
    check(functions, *(each.ravel() for each in np.meshgrid(values, values)), widths=(1, 4))


# Axes are unrolled or looped over by their lengths, and a long loop runs in chunks.
SHAPES = [(3, 2), (6, 5), (22, 70), pytest.param((70, 3), marks=pytest.mark.thorough)]


@pytest.mark.parametrize("shape", SHAPES)
def test_views_and_reductions(shape):
    n, m = shape
    functions = {
        "transpose": lambda s, a: (a.T * 2, (a + 1).T.ravel(), a.reshape(m, n) + 1, a.ravel()[::2]),
        "slices": lambda s, a: (a[1:] - a[:-1], jnp.exp(a)[::-1, ::2], a[0], a[:, None, 1], a[:0]),
        "joins": lambda s, a: (jnp.r_[a, s, a[:0]], jnp.c_[s, 2 * a], jnp.stack([a, s], 1)),
        "stack of rows": lambda s, a: jnp.stack(jnp.unstack(a, axis=0)[::-1]) * s,
        "split": lambda s, a: jnp.split(a * a, [1], axis=1),
        "pad": lambda s, a: (lax.pad(a, 3.0, [(1, 2, 0), (-1, 3, 2)]), jnp.pad(a[:0], 1)),
        "tile": lambda s, a: (
            jnp.tile(a, (2, 3)),
            jnp.roll(a, 2, 1),
            jnp.triu(a),
            jnp.empty(3) * 0,
        ),
        "sums": lambda s, a: (a.sum(), (a * s).sum(0), a.sum(1), s.sum(0), a[:0].sum(0), a.prod(0)),
        "extremes": lambda s, a: (a.max(), a.min(0), a.argmax(1), a.argmin(), jnp.median(a, 0)),
        "logic": lambda s, a: ((a > 0).any(0), (a > -2).all(1), lax.reduce_xor(a > 0, (0,))),
        "products": lambda s, a: (a @ a.T, a @ s[0], s.T @ a[:, 0], jnp.einsum("ij,ij->i", a, s)),
        "running": lambda s, a: (a.cumsum(1), lax.cummax(a, 0, True), lax.cummin(a), a.cumprod(0)),
        "sort": lambda s, a: (jnp.sort(a, 0), jnp.argsort(jnp.round(a), 1), lax.cumlogsumexp(a)),
        "convolution": lambda s, a: (
            jnp.convolve(a[0], s[0, :2]),
            jnp.convolve(a[1], s[0], "same"),
        ),
        "again and again": lambda s, a: (
            jax.nn.softmax(a - a.mean(0)[None] / a.std()) * a.sum(1)[:, None]
        ),
        "gradient": lambda s, a: jax.grad(lambda a: jnp.sum(jnp.diff(a) ** 2 * s[:, 1:]))(a),
    }
    a = normal(*shape)
    a[0, 0, 0], a[1, 1, 1], a[2, 2, 0] = np.nan, np.inf, -np.inf
    check(functions, a, shared=(normal(*shape, seed=1)[0],), widths=(1, 4), tolerance=1e-11)


@pytest.mark.parametrize(
    ("size", "dtype"), [(48, np.float64), (51, np.float32), (1103, np.float64)]
)
def test_one_item_shares_its_long_loops_among_the_lanes(size, dtype):
    # Only the first size fills a whole number of registers, and the last runs in chunks.

    def in_place(i, a):
        return lax.fori_loop(0, 3, lambda k, a: (2 * a + k).at[1:].add(1).at[::2].mul(0.5), a)

    def valley(a):
        return jnp.sum((a[1:] - a[:-1] ** 2) ** 2) + jnp.sum(a[2::3] * a[:-2:3])

    def columns(i, a):
        return lax.fori_loop(0, 2, lambda _, t: t / 2 + 1, jnp.stack([a, -a, a * a], 1))

    functions = {
        "strides": lambda i, a: (a[::-1], a[::-2], a[1::2], jnp.tile(a, 5)[::5], a[::-1] + a),
        "pads": lambda i, a: (jnp.pad(a, 3)[::-1], jnp.pad(jnp.pad(a, (2, 0)), (1, 5))[1:]),
        "gradient": lambda i, a: jax.grad(valley)(a),
        "sums": lambda i, a: (a.sum(), (1 + a / 99).prod(), a.argmin(), (i > 8).any(), i.sum()),
        "of one number": lambda i, a: (jnp.full(size, a[0]).sum(), a[:2].at[0 * i].add(1)),
        "gather": lambda i, a: (a[i], a.at[7 * i].get(mode="fill"), jnp.pad(a[i], 1)),
        "scatter": lambda i, a: (a.at[i].add(a), a.at[i].max(a), a.at[np.ones(size, int)].add(a)),
        "window": lambda i, a: lax.dynamic_update_slice(a, a[3:] * 2, i[:1]),
        "calls": lambda i, a: (jnp.sin(1e9 * a[0]) + jnp.arcsinh(a), abs(a) ** a, a > 0, i // 3),
        "in place": in_place,
        "columns": columns,
    }
    places = np.random.default_rng(0).integers(-9, 10, (ROWS, size), np.int32)
    tolerance = 1e-11 if dtype == np.float64 else 2e-5
    check(functions, places, normal(size).astype(dtype), widths=(1,), tolerance=tolerance)


@pytest.mark.parametrize("shape", [(70, 19), (3, 77), (33, 32)])
def test_products_of_one_item_in_tiles(shape):
    def network(s, a):
        return jnp.sum(jnp.tanh(s @ a.T) ** 2)

    functions = {
        "vectors": lambda s, a: (s[:, 0] @ a, jnp.einsum("ij,i->j", jnp.sin(a), s[:, 1])),
        "matrices": lambda s, a: (s.T @ a, a @ s.T, jnp.einsum("ij,ik->jk", a, s[:, :2])),
        "batch": lambda s, a: jnp.einsum("bij,bik->bjk", jnp.stack([a, s]), jnp.stack([s, -a])),
        "two axes": lambda s, a: jnp.tensordot(jnp.stack([a, s]), s[:, :2].T, ((0, 1), (0, 1))),
        "one column": lambda s, a: (
            a[:, 0] @ jnp.broadcast_to(s[:, :1], shape),
            (s > 0).T @ (a > 2),
        ),
        "in a loop": lambda s, a: lax.fori_loop(0, 2, lambda _, a: jnp.tanh(a @ (s.T @ a) / 99), a),
        "gradient": jax.grad(network, (0, 1)),
    }
    check(
        functions, normal(*shape), shared=(normal(*shape, seed=1)[0],), widths=(1,), tolerance=1e-10
    )


def test_a_product_of_one_item_with_few_columns():
    functions = {
        "right": lambda s, a: jnp.sin(a) @ s,
        "left": lambda s, a: jnp.einsum("kj,ik->ji", 2 * s, a),
        "gradient": jax.grad(lambda s, a: jnp.sum(jax.nn.logsumexp(a @ s, axis=1))),
    }
    check(functions, normal(50, 37), shared=(normal(37, 3)[0],), widths=(1,))


@pytest.mark.parametrize("width", [1, 4])
def test_extremes_keep_nan_and_put_minus_zero_below_zero(width):
    a, b = (each.ravel() for each in np.meshgrid(*[awkward(np.float64)] * 2))
    high, low = natively(lambda a, b: (lax.max(a, b), lax.min(a, b)), a, b, width=width)
    np.testing.assert_array_equal([high, low], [np.maximum(a, b), np.minimum(a, b)])
    zeros, signs = (a == 0) & (b == 0), np.signbit([a, b])
    assert np.signbit(high[zeros]).tolist() == signs.all(0)[zeros].tolist()
    assert np.signbit(low[zeros]).tolist() == signs.any(0)[zeros].tolist()


def test_products_with_the_filled_rows_of_a_table():
    filled = np.int32([0, 1, 3, 4, 5, 8, 15, 16, 17, 18, 25])
    rows = normal(18, 7) * (np.arange(18) < filled[:, None])[..., None]
    vectors, weights = normal(7, seed=1), normal(18, seed=2)

    def products(rows, filled, vector, weights):
        with styled(Style.BRANCHING):
            return project_filled(rows, filled, vector), combine_filled(weights, rows, filled)

    overlaps, sums = natively(products, rows, filled, vectors, weights)
    np.testing.assert_allclose(overlaps, np.einsum("sij,sj->si", rows, vectors), atol=1e-13)
    np.testing.assert_allclose(sums, np.einsum("sij,si->sj", rows, weights), atol=1e-13)


def test_reductions_over_an_empty_axis_and_over_several():
    functions = {
        "empty": lambda s, a: (a[:0].sum(), a[:0].prod(), jnp.tensordot(s[:, :0], a[:0], 3)),
        "several": lambda s, a: jnp.tensordot(s, a, 3),
        "narrow": lambda s, a: lax.argmax(a.ravel()[:128], 0, "int8"),
    }
    check(functions, normal(30, 8, 8), shared=(normal(7, 30, 8, 8)[0],))


@pytest.mark.parametrize("size", [128, 301])
def test_a_long_sort_is_stable_and_puts_nan_last(size):
    a = np.round(normal(2, size), 1)
    a[:, 0, ::9], a[:, 1, 3::11] = np.nan, np.inf
    functions = {
        "one key": lambda a: (jnp.sort(a), jnp.argsort(a.T, 0), jnp.argsort(a[0] > 0)),
        "two keys": lambda a: lax.sort((a[0], a[1], jnp.arange(size)), num_keys=2),
        "gradient": jax.grad(lambda a: jnp.sort(a[1] ** 2)[size // 2]),
    }
    check(functions, a, widths=(1, 4))


def test_a_long_sum_in_float32_keeps_its_digits():
    x = np.full((2, 30_000), 0.1, np.float32)
    np.testing.assert_allclose(natively(jnp.sum, x), 30_000 * np.float64(x[0, 0]), rtol=5e-6)


def test_long_running_sums_in_float32_keep_their_digits():
    x = np.random.default_rng(0).uniform(size=(2, 100_000)).astype(np.float32)
    x[0] = 0.1
    found = natively(lambda x: (x.cumsum(), lax.cumsum(x, reverse=True), lax.cumlogsumexp(x)), x)
    x = x.astype(np.float64)
    expected = x.cumsum(1), x[:, ::-1].cumsum(1)[:, ::-1], np.log(np.exp(x).cumsum(1))
    np.testing.assert_allclose(found, expected, 6 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("shape", SHAPES[:2])
@pytest.mark.parametrize("are_shared", [False, True])
def test_indices_clamp_or_drop_as_in_xla(shape, are_shared):
    functions = {
        "gather": lambda i, a: (a[i], a[:, i], a[i, i], jnp.take_along_axis(a[:2], i[:2, None], 1)),
        "fill": lambda i, a: (a.at[i].get(mode="fill"), a.at[i].get(mode="fill", fill_value=7)),
        "slice": lambda i, a: (lax.dynamic_slice(a * 2, i[:2], (2, 1)), a[i[0]], jnp.arange(9)[i]),
        "constant": lambda i, a: jnp.asarray(np.arange(20.0) ** 2)[i],
        "update": lambda i, a: (lax.dynamic_update_slice(a, -a[:2, :1], i[:2]), a.at[i[0]].set(1)),
        "old and new": lambda i, a: ((b := a.cumsum(0)).at[i[1]].add(b[0]) - b, b.sum()),
        "scatter": lambda i, a: (
            a.at[i].add(a[0]),
            a.at[i].mul(2),
            a.at[i, 0].max(0),
            a.at[:, i].min(0),
        ),
        "clip": lambda i, a: (a.at[i].add(1, mode="clip"), a.at[i].subtract(1), a.at[i].set(5)),
        "gradient": lambda i, a: jax.grad(lambda a: jnp.sum(a[i] ** 2))(a),
        "interpolation": lambda i, a: jnp.interp(a[0], jnp.linspace(-1, 1, len(a)), a[:, 0]),
    }
    places = np.random.default_rng(0).integers(-8, 9, (ROWS, 7), np.int32)
    places[0, :3] = 2**31 - 1, -(2**31), 0
    if are_shared:
        check(functions, normal(*shape), shared=(places[0],))
    else:
        check(functions, places, normal(*shape), widths=(1, 4))


@pytest.mark.parametrize("size", [3, 7])
def test_each_lane_takes_its_own_way_through_loops_and_branches(size):
    def halve(s, a):
        def body(carry):
            a, b, table, count = carry
            inner = lax.fori_loop(0, count, lambda i, b: b + i * s, b)
            table = table.at[count % 5].add(a)
            return (
                lax.cond(a[0] > 0, lambda: inner / 9, lambda: b[::-1] / 9),
                a / 2,
                table,
                count + 1,
            )

        start = 5 * a, s, jnp.zeros((5, size)), 0
        return lax.while_loop(lambda c: (jnp.max(abs(c[0])) > 0.3) & (c[3] < 9), body, start)

    def endless_unless_chosen(s, a):
        def count_down():
            return lax.while_loop(lambda left: left != 0, lambda left: left - 1, jnp.ceil(9 * a[0]))

        return lax.cond(a[0] > 0, count_down, lambda: a[1])

    def count_to_its_own(s, a):
        """A lane that has left would pass this test again, since the others go on counting."""
        end = (3 * abs(a[0])).astype(int)
        add = lambda c: (c[0] + 1, c[1] + s[c[0]] * a[c[0]])  # noqa: E731
        return lax.while_loop(lambda c: c[0] != end, add, (0, a))[1]

    def change(i, pair):
        return pair[0].at[i].add(pair[1][0]) - 1, pair[0][::-1]

    def scan(s, a):
        def body(carry, x):
            return (carry[1], carry[0] * 0.5 + x[0] * x[1]), (carry[0].sum(), carry[1])

        return [lax.scan(body, (a, s), (s, a), reverse=way) for way in (False, True)]

    functions = {
        "while": halve,
        "shared counter": count_to_its_own,
        "endless": endless_unless_chosen,
        "scan": scan,
        "through a scan": lambda s, a: jax.grad(lambda a: scan(s, a)[0][1][0].sum() ** 2)(a),
        "switch": lambda s, a: lax.switch(
            (3 * a[0]).astype(int), [jnp.sin, lambda _: s, jnp.flip], a
        ),
        "changed in place": lambda s, a: lax.fori_loop(
            0,
            (a[1] > 0) + 2,
            lambda i, ab: lax.cond(ab[0][i] > 0, partial(change, i), tuple, ab),
            (a, s),
        ),
        "shared branch": lambda s, a: lax.cond(s[0] > 0, lambda: (a, s), lambda: (s, -s)),
        "under vmap": lambda s, a: jax.vmap(halve, (None, 0))(s, jnp.stack([a, a / 5, s])),
        "empty scan": lambda s, a: lax.scan(lambda c, x: (c + x, c), a, s[:0]),
        "platform": lambda s, a: lax.platform_dependent(a, tpu=jnp.sin, default=jnp.cos),
        "checkpoint": lambda s, a: jax.grad(jax.checkpoint(lambda a: jnp.sum(jax.nn.relu(a) ** 3)))(
            a
        ),
    }
    check(functions, normal(size), shared=(normal(size, seed=1)[0],), widths=(1, 4))


def swap_rows(i, a):
    return a.at[i].set(a[i + 1]).at[i + 1].set(a[i])


IN_PLACE = {
    "from its own row": lambda i, a: a.at[i + 1].set(jnp.sin(a[i]) + a[0] * a.T[1, i]),
    "swap": swap_rows,
    "scatter": lambda i, a: a.at[jnp.stack([i, 2 * i])].add(a[i]),
    "inner loop": lambda i, a: lax.fori_loop(0, (a[i, 0] > 0) + i, swap_rows, a),
    "inner scan": lambda i, a: lax.scan(lambda a, j: (swap_rows(j, a), j), a, jnp.arange(3))[0],
    "both branches": lambda i, a: lax.cond(
        a[i, 1] > 0, swap_rows, lambda i, a: a.at[i].mul(2), i, a
    ),
}


@pytest.mark.parametrize("width", [1, 4])
def test_a_loop_changes_its_array_in_place(width, monkeypatch):
    def loop(body):
        return lambda a: lax.fori_loop(0, 3 + (a[0, 0] > 0), body, a + 1)

    a, sizes, new_buffer = normal(40, 30), [], kernel._Function.new_buffer

    def noted(function, like, **options):
        sizes.append(like.size)
        return new_buffer(function, like, **options)

    monkeypatch.setattr(kernel._Function, "new_buffer", noted)
    check({name: loop(body) for name, body in IN_PLACE.items()}, a, widths=(width,))
    assert sizes.count(a[0].size) <= len(IN_PLACE) + 1  # One for each loop, and their start.


@pytest.mark.parametrize("size", [2, 6])
def test_linear_algebra(size):
    def positive(a):
        return a @ a.T + jnp.eye(size)

    def eigen(a):
        values, vectors = jnp.linalg.eigh(a + a.T)
        return values, abs(vectors)

    functions = {
        "cholesky": lambda a: (jnp.linalg.cholesky(positive(a)), jnp.linalg.cholesky(-positive(a))),
        "triangular": lambda a: [
            lax.linalg.triangular_solve(
                positive(a), a, left_side=i > 3, lower=i % 4 > 1, transpose_a=i % 2 > 0
            )
            for i in range(8)
        ],
        "pivots": lambda a: linalg.lu_solve(linalg.lu_factor(a), a[0]),
        "unit": lambda a: linalg.solve_triangular(a, a[0], unit_diagonal=True),
        "lu": lambda a: (
            lax.linalg.lu(a),
            jnp.linalg.slogdet(a),
            jnp.linalg.inv(jnp.stack([a, a.T])),
        ),
        "gradient": jax.grad(lambda a: jnp.linalg.solve(positive(a), a[0]).sum()),
        "qr": lambda a: (jnp.linalg.qr(jnp.r_[a, a * a]), jnp.linalg.qr(a, "complete")),
        "eigh": eigen,
    }
    check(functions, normal(size, size), tolerance=1e-9)


def test_factors_have_lapacks_signs_and_pivots_at_zeros_and_ties():
    a = np.random.default_rng(0).choice([-2, -1, -0.0, 0, 1, 2], (200, 3, 3))
    a = a[abs(np.linalg.det(a)) > 0.5]
    a[:, 1:, 1:] += np.triu(normal(2, 2)[0]) / 9  # Round-off would decide a later zero or tie.
    functions = {"qr": lambda a: (jnp.linalg.qr(a), jnp.linalg.qr(a[:, :1], "complete"))}
    check(functions | {"lu": lambda a: lax.linalg.lu(a[:, :1])}, a)


def test_library_functions_whose_primitives_differ_between_versions_of_jax():
    t = np.linspace(0.1, 2, 9)
    functions = {
        "polyval": lambda p: jnp.polyval(p, t),
        "sinc": lambda p: jnp.sinc(4 * p[0] * t),
        "student": lambda p: stats.t.logpdf(t, 2 + p[0] ** 2, p[1]),
        "gamma": lambda p: special.gammaln(p[0]) + special.digamma(p[1]),
        "expm": lambda p: linalg.expm(jnp.outer(p, p) / 4),
        "ldexp": lambda p: jnp.ldexp(p, 3) + jnp.exp2(p) + jnp.frexp(p)[0],
        "odeint": lambda p: ode.odeint(lambda y, t, p: p[0] - y, 1.0, t, p),
    }
    slopes = {name: jax.jacrev(f) for name, f in functions.items() if name in ("sinc", "gamma")}
    check(functions | {f"{name}'": f for name, f in slopes.items()}, normal(2), tolerance=1e-8)


def test_random_numbers_are_jaxs_own():
    def draws(key, number):
        first, second = jax.random.split(jax.random.fold_in(key, number))
        chosen = jnp.where(number % 2 == 0, first, jax.random.key(number))
        return (
            jax.random.uniform(first, (7, 2)),
            jax.random.normal(second, (3,), "float64"),
            jax.random.randint(chosen, (), 0, 9),
            jax.random.key_data(jax.random.split(chosen, 6)),
        )

    check(
        {"draws": draws, "under an inner setting": jax.threefry_partitionable(False)(draws)},
        np.arange(ROWS, dtype="int32"),
        shared=(jax.random.key(5),),
        tolerance=1e-9,
    )


def test_a_large_temporary_and_a_long_chain_stay_off_the_stacks():
    def large(a):
        table = jnp.sin(a * jnp.arange(400_000.0))
        return jnp.sum(table / table.max())

    def chain(a):
        values = a * jnp.arange(9.0)
        for _ in range(600):
            values = (values + 1)[::-1]
        return values

    check({"large": large, "chain": chain}, normal()[:3], tolerance=1e-7)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda a: jnp.fft.fft(a).real, "fft"),
        (lambda a: jnp.linalg.svd(a[:, None], compute_uv=False), "svd"),
        (lambda a: a.astype("bfloat16"), "bfloat16"),
        (lambda a: a.at[0].apply(jnp.sin), "scatter"),
        (lambda a: jax.pure_callback(np.sin, a, a), "pure_callback"),
        (lambda a: (jax.debug.print("{}", a), a)[1], "side effect"),
        (lambda a: lax.polygamma(3.0, a), "polygamma"),
    ],
)
def test_what_has_no_rule_is_refused_by_name(function, name):
    with pytest.raises(Unsupported, match=name):
        natively(function, normal(3))
