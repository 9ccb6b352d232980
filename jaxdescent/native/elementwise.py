"""The rule of an elementwise primitive is a function of one element of each operand."""

import math
import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxdescent.native import maths
from jaxdescent.native.complex_maths import ON_PAIRS
from jaxdescent.native.program import EIGENVECTORS, Step, Unsupported
from jaxdescent.native.registers import BOOL, Register, maximum, minimum, select
from jaxdescent.native.scalar_calls import from_c_library, from_scipy

_LARGEST_MULTIPLIED_POWER = 8
"""Higher powers are not taken by repeated products, whose error grows with the exponent."""


def _division(name: str, a: Register, b: Register) -> Register:
    """Give `div` or `rem`. The processor would trap on n/0, and on the least integer over −1."""
    if a.dtype.kind == "f":
        return a / b if name == "div" else from_c_library("fmod", a, b)
    is_signed, is_zero = a.dtype.kind == "i", b.equals(0)
    is_unsafe = is_zero | (b.equals(-1) & a.equals(np.iinfo(a.dtype).min)) if is_signed else is_zero
    result = a.instruction(("s" if is_signed else "u") + name, select(is_unsafe, 1, b))
    return select(is_zero, ~a.dtype.type(0) if name == "div" else a, result)


def _shift(name: str, a: Register, b: Register) -> Register:
    bits = 8 * a.dtype.itemsize
    fits = b.instruction("icmp ult", bits, BOOL)
    shifted = a.instruction(name, select(fits, b, bits - 1))
    return shifted if name == "ashr" else select(fits, shifted, 0)


def _in_total_order(test: str, a: Register, b: Register) -> Register:
    """Compare as a sort does: floats by their signs and then their bits."""

    def rank(x: Register) -> Register:
        bits = x.view(f"int{8 * x.dtype.itemsize}")
        return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return rank(a).compare(test, rank(b)) if a.dtype.kind == "f" else a.compare(test, b)


def _sign(x: Register) -> Register:
    return select(x > 0, 1, select(x < 0, -1, x) if x.dtype.kind != "u" else x)


def _next_after(x: Register, towards: Register) -> Register:
    # Floats of one sign are in the order of their bits.
    bits = x.view(f"int{8 * x.dtype.itemsize}")
    moved = (bits + select((x < towards) ^ (bits < 0), bits.like(1), -1)).view(x.dtype)
    moved = select(x.equals(0), bits.like(1).view(x.dtype).intrinsic("copysign", towards), moved)
    return select((x < towards) | (x > towards), moved, select(x.equals(x), towards, x))


def _select_n(which: Register, first: Register, *others: Register) -> Register:
    for number, case in enumerate(others, 1):
        first = select(which if which.dtype == BOOL else which >= number, case, first)
    return first


def _power(x: Register, y: Register) -> Register:
    exponent = None if y.constant is None else float(y.constant)
    if (
        exponent is not None
        and exponent.is_integer()
        and 0 <= exponent <= _LARGEST_MULTIPLIED_POWER
    ):
        return maths.integer_power(x, int(exponent))
    return maths.power(x, y.astype(x.dtype))


def _polygamma(order: Register, x: Register) -> Register:
    if order.constant not in (1, 2):
        raise Unsupported("polygamma of any order but 1 and 2")
    return maths.polygamma(int(order.constant), x)


@cache
def _digamma_of_zeros() -> list[float]:
    """Ask XLA for digamma at 0 and −0, which differs between releases."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
        return lax.digamma(np.array([0.0, -0.0], np.float32)).tolist()


def _digamma(x: Register) -> Register:
    at_zero = select(1 / x > 0, *map(x.like, _digamma_of_zeros()))
    return select(maths.is_pole(x), select(x.equals(0), at_zero, np.nan), from_scipy("psi", x))


def _keeping_zeros(rule: Callable[[Register], Register]) -> Callable[[Register], Register]:
    """Make a rule that rises through the origin take −0 to −0, which its sums would lose."""
    return lambda x: select(x.equals(0), x, rule(x))


def _round(step: Step, x: Register) -> Register:
    is_even = step.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return x.intrinsic("rint" if is_even else "round")


def _bitcast(step: Step, x: Register) -> Register:
    if x.dtype.itemsize != step.outputs[0].dtype.itemsize:
        raise Unsupported("a bitcast to another width")
    return x.view(step.outputs[0].dtype)


def _reduce_precision(step: Step, x: Register) -> Register:
    """Pass x through if it keeps its precision, as when `jax.checkpoint` wants a barrier."""
    info = np.finfo(x.dtype)
    if step.params["exponent_bits"] < info.nexp or step.params["mantissa_bits"] < info.nmant:
        raise Unsupported("reduce_precision")
    return x


def _plainly(rule: Callable[..., Any]) -> Callable[..., Any]:
    return lambda step, *operands: rule(*operands)


_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, f"__{name}__") for name in "add sub neg abs and or xor".split()},
    **{
        name: partial(lambda t, a, b: a.compare(t, b), name) for name in "eq ne lt le gt ge".split()
    },
    **{
        name: getattr(maths, name)
        for name in "exp expm1 log log1p sin cos sinh cosh tanh atan atan2 erf erfc".split()
    },
    **{name: partial(lambda n, x: x.intrinsic(n), name) for name in ("sqrt", "floor", "ceil")},
    **{name: partial(_division, name) for name in ("div", "rem")},
    **{
        name: partial(from_c_library, name)
        for name in "acos acosh asin asinh atanh cbrt exp2 lgamma".split()
    },
    **{f"{name}_to": partial(_in_total_order, name) for name in ("eq", "lt", "le")},
    "add_any": operator.add,
    "not": operator.invert,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "nextafter": _next_after,
    "select_n": _select_n,
    "is_finite": lambda x: abs(x) < np.inf,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / x.intrinsic("sqrt"),
    "pow": _power,
    "logistic": lambda x: 1 / (1 + maths.exp(-x)),
    "log2": lambda x: maths.log_to_base(x, 2),
    "log2p1": lambda x: maths.log1p(x) / math.log(2),
    "exp2m1": lambda x: maths.expm1(x * math.log(2)),
    "fma": lambda a, b, c: a.intrinsic("fma", b, c),
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": lambda x, *terms: maths.horner(x, terms),
    "sinpi": maths.sinpi,
    "cospi": maths.cospi,
    "tanpi": lambda x: maths.sinpi(x) / maths.cospi(x),
    "tan": lambda x: maths.sin(x) / maths.cos(x),
    "shift_left": partial(_shift, "shl"),
    "shift_right_logical": partial(_shift, "lshr"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "erf_inv": partial(from_scipy, "erfinv"),
    "digamma": _digamma,
    "polygamma": _polygamma,
    "bessel_i0e": partial(from_scipy, "i0e"),
    "bessel_i1e": partial(from_scipy, "i1e"),
    "threefry2x32": lambda *words: maths.threefry(words[:2], words[2:]),
    EIGENVECTORS: lambda x: x,
}
_PLAIN |= {
    name: _keeping_zeros(_PLAIN[name])
    for name in "bessel_i1e erf_inv exp2m1 expm1 log1p log2p1 sin tan".split()
}

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _plainly(rule) for name, rule in _PLAIN.items()},
    **ON_PAIRS,
    "mul": lambda step, a, b: a.astype(step.outputs[0].dtype) * b.astype(step.outputs[0].dtype),
    "convert_element_type": lambda step, x: x.astype(step.outputs[0].dtype),
    "bitcast_convert_type": _bitcast,
    "integer_pow": lambda step, x: maths.integer_power(x, step.params["y"]),
    "log_to_base": lambda step, x: maths.log_to_base(x, step.params["base"]),
    "round": _round,
    "reduce_precision": _reduce_precision,
}
"""Each rule takes the step, and then an element of each operand."""
