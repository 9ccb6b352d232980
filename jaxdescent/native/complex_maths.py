"""These functions take complex numbers, whose two parts lie in two registers.

Each is right to a few units in the last place of its modulus, and does not overflow before its
result does. On a branch cut each takes the side that XLA does.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxdescent.native import maths
from jaxdescent.native.program import Step
from jaxdescent.native.registers import Register, maximum, minimum, select
from jaxdescent.native.scalar_calls import from_c_library

_NEAR_ZERO = 0.5
"""Nearer to 0 than this, a sum with 1 loses digits that `log1p` and `expm1` must keep."""


@dataclass(frozen=True)
class Complex:
    """The other operand of a sum may be a real number, but not that of a product or quotient."""

    real: Register
    imag: Register

    def like(self, number: float) -> "Complex":
        return Complex(self.real.like(number), self.real.like(0))

    def scaled(self, factor: Any) -> "Complex":
        return Complex(self.real * factor, self.imag * factor)

    def times_i(self) -> "Complex":
        return Complex(-self.imag, self.real)

    def over_i(self) -> "Complex":
        return Complex(self.imag, -self.real)

    def is_zero(self) -> Register:
        return self.real.equals(0) & self.imag.equals(0)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: "Complex | float") -> "Complex":
        if isinstance(other, Complex):
            return Complex(_plus(self.real, other.real), _plus(self.imag, other.imag))
        return Complex(self.real + other, self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(_plus(a * c, -b * d), _plus(a * d, b * c))

    def __truediv__(self, other: "Complex") -> "Complex":
        """Divide by Smith's method (1962), which squares nothing."""
        is_tall = abs(other.real) < abs(other.imag)
        top, bottom = (_either(is_tall, z.over_i(), z) for z in (self, other))
        ratio = maths.slope(bottom.imag, bottom.real)
        size = bottom.real + ratio * bottom.imag
        real, imag = _plus(top.real, top.imag * ratio), _plus(top.imag, -top.real * ratio)
        return Complex(real / size, imag / size)


def _plus(a: Register, b: Register) -> Register:
    """Add, keeping a constant 0. A plain sum drops it, and leaves −0 on the wrong side of a cut."""
    return a + b if (a.constant is None) == (b.constant is None) else a.instruction("fadd", b)


def _from_above(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """Make `function` ignore the sign of a zero, as XLA's does. In C that picks a cut's side."""
    return lambda z: function(Complex(z.real, select(z.imag.equals(0), 0, z.imag)))


def _either(condition: Register, chosen: Complex, other: Complex) -> Complex:
    return Complex(
        select(condition, chosen.real, other.real), select(condition, chosen.imag, other.imag)
    )


def _polar_terms(z: Complex) -> tuple[Register, Register]:
    """Give the size of the larger part, and the square of the other's ratio to it."""
    larger = maximum(abs(z.real), abs(z.imag))
    ratio = maths.slope(minimum(abs(z.real), abs(z.imag)), larger)
    return larger, ratio * ratio


def _modulus(z: Complex) -> Register:
    larger, square = _polar_terms(z)
    return larger * (1 + square).intrinsic("sqrt")


def _sign(z: Complex) -> Complex:
    size = _modulus(z)
    return _either(z.is_zero(), z, Complex(z.real / size, z.imag / size))


def _sqrt(z: Complex) -> Complex:
    larger, square = _polar_terms(z)
    mean = (maths.slope(abs(z.real), larger) + (1 + square).intrinsic("sqrt")) * 0.5
    major = larger.intrinsic("sqrt") * mean.intrinsic("sqrt")
    minor = select(z.is_zero() | major.equals(np.inf), 0, abs(z.imag) / (2 * major))
    minor = select(abs(z.imag).equals(np.inf), np.inf, minor)
    imag = select(z.real < 0, major, minor).intrinsic("copysign", z.imag)
    return Complex(select(z.real < 0, minor, major), imag)


def _exp(z: Complex) -> Complex:
    root = maths.exp(z.real * 0.5)  # The modulus may overflow where neither part does.
    imag = select(z.imag.equals(0), z.imag, root * maths.sin(z.imag) * root)
    return Complex(root * maths.cos(z.imag) * root, imag)


def _expm1(z: Complex) -> Complex:
    whole, sine = _exp(z), maths.sin(z.imag * 0.5)
    near = maths.expm1(z.real) * maths.cos(z.imag) - 2 * sine * sine
    return Complex(select(abs(z.real) < _NEAR_ZERO, near, whole.real - 1), whole.imag)


def _log(z: Complex) -> Complex:
    larger, square = _polar_terms(z)
    return Complex(maths.log(larger) + 0.5 * maths.log1p(square), maths.atan2(z.imag, z.real))


def _log1p(z: Complex) -> Complex:
    whole, near = _log(z + 1), 0.5 * maths.log1p(z.real * (z.real + 2) + z.imag * z.imag)
    return Complex(select(_polar_terms(z)[0] < _NEAR_ZERO, near, whole.real), whole.imag)


def _power(z: Complex, w: Complex) -> Complex:
    vanishes = z.is_zero() & (w.real > 0) & w.imag.equals(0)
    return _either(w.is_zero(), z.like(1), _either(vanishes, z.like(0), _exp(w * _log(z))))


def _sinh(z: Complex) -> Complex:
    return Complex(maths.sinh(z.real) * maths.cos(z.imag), maths.cosh(z.real) * maths.sin(z.imag))


def _cosh(z: Complex) -> Complex:
    return Complex(maths.cosh(z.real) * maths.cos(z.imag), maths.sinh(z.real) * maths.sin(z.imag))


def _tanh(z: Complex) -> Complex:
    # Top and bottom are divided by cosh² of the real part, so neither overflows or cancels.
    tanh, sech = maths.tanh(z.real), 1 / maths.cosh(z.real)
    sine, cosine = maths.sin(z.imag) * sech, maths.cos(z.imag) * sech
    size = tanh * tanh + cosine * cosine
    return Complex(tanh / size, sine * cosine / size)


def _asin(z: Complex) -> Complex:
    """Use Kahan's (1987) two square roots, which carry the cuts. So do `_acos` and `_acosh`."""
    u, v = _sqrt(-z + 1), _sqrt(z + 1)
    imag = from_c_library("asinh", u.real * v.imag - u.imag * v.real)
    return Complex(maths.atan2(z.real, (u * v).real), imag)


def _acos(z: Complex) -> Complex:
    u, v = _sqrt(-z + 1), _sqrt(z + 1)
    imag = from_c_library("asinh", v.real * u.imag - v.imag * u.real)
    return Complex(2 * maths.atan2(u.real, v.real), imag)


def _acosh(z: Complex) -> Complex:
    u, v = _sqrt(z + -1), _sqrt(z + 1)
    real = from_c_library("asinh", u.real * v.real + u.imag * v.imag)
    return Complex(real, 2 * maths.atan2(u.imag, v.real))


def _atanh(z: Complex) -> Complex:
    return (_log1p(z) + -_log1p(-z)).scaled(0.5)


def _equal(z: Complex, w: Complex) -> Register:
    return z.real.equals(w.real) & z.imag.equals(w.imag)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": lambda z, w: z + -w,
    "mul": operator.mul,
    "div": operator.truediv,
    "eq": _equal,
    "ne": lambda z, w: ~_equal(z, w),
    "abs": _modulus,
    "sign": _sign,
    "square": lambda z: z * z,
    "one_minus_square": lambda z: (-z + 1) * (z + 1),
    "polynomial": lambda z, *terms: reduce(lambda total, term: total * z + term, reversed(terms)),
    "sqrt": _from_above(_sqrt),
    "rsqrt": lambda z: z.like(1) / _sqrt(z),
    "pow": _power,
    "exp": _exp,
    "exp2": lambda z: _exp(z.scaled(math.log(2))),
    "expm1": _expm1,
    "log": _log,
    "log2": lambda z: _log(z).scaled(1 / math.log(2)),
    "log1p": _log1p,
    "logistic": lambda z: z.like(1) / (_exp(-z) + 1),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z: _sinh(z.times_i()).over_i(),
    "cos": lambda z: _cosh(z.times_i()),
    "tan": lambda z: _tanh(z.times_i()).over_i(),
    "asin": _from_above(_asin),
    "acos": _from_above(_acos),
    "atan": lambda z: _atanh(z.times_i()).over_i(),
    "asinh": lambda z: _from_above(_asin)(z.times_i()).over_i(),
    "acosh": _from_above(_acosh),
    "atanh": _atanh,
}


def on_pairs(name: str) -> str:
    """Name the step that takes the two parts of each operand of the primitive `name`."""
    return f"{name} of complex numbers"


def _rule(name: str, step: Step, *parts: Register) -> Any:
    numbers = map(Complex, parts[::2], parts[1::2])
    if name == "integer_pow":
        result = maths.integer_power(next(numbers), step.params["y"])
    else:
        result = _FUNCTIONS[name](*numbers)
    return (result.real, result.imag) if isinstance(result, Complex) else result


ON_PAIRS = {on_pairs(name): partial(_rule, name) for name in (*_FUNCTIONS, "integer_pow")}
