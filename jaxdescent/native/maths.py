"""Elementary functions are computed by polynomials, which vectorise on any processor.

They are right to a few units in the last place. Subnormal numbers count as 0, as in XLA.
"""

import functools
import math
from collections.abc import Callable, Iterable
from decimal import Context
from fractions import Fraction
from itertools import count, takewhile
from typing import Any

import numpy as np

from jaxdescent.native.registers import Register, maximum, minimum, select
from jaxdescent.native.scalar_calls import unless_rare

_LOG_2 = Fraction("0.69314718055994530941723212145817656807550013436025525")
_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755291")
_DIGITS = 40
"""A constant is computed to this many decimal digits, which is more than two float64 hold."""
_SATURATED = 40.0
"""Beyond this x, e⁻ˣ is lost beside 1."""
_NODES = 40
"""A Chebyshev series is fitted at this many nodes. None here needs thirty terms."""
_TAIL_MIDDLE = 3.75
"""Shepherd and Laframboise's (1981) map takes this argument of erfc to 0."""
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_ASYMPTOTIC = 10
"""From this x on, a series with those Bernoulli numbers gives polygamma to float64's precision."""


def _bits(x: Register) -> Register:
    return x.view(f"uint{8 * x.dtype.itemsize}")


def _series(x: Register, reach: float, term: Callable[[int], float]) -> Register:
    """Give Σ term(k)·xᵏ, as far as x times it matters beside 1 for |x| ≤ `reach`."""
    least = np.finfo(x.dtype).eps / 4
    terms = [term(k) for k in takewhile(lambda k: abs(term(k)) * reach ** (k + 1) > least, count())]
    return _polynomial(x, terms)


def _polynomial(x: Register, terms: list[float]) -> Register:
    """Evaluate even and odd terms apart: two short chains overlap, where a long one would wait."""
    return horner(x * x, terms[::2]) + x * horner(x * x, terms[1::2])


def horner(x: Register, terms: Iterable[Any]) -> Register:
    *lower, highest = terms
    total = x.like(highest)
    for term in reversed(lower):
        total = total * x + term
    return total


def _reduced(x: Register, period: Fraction, bits: int, pieces: int, bias: int = 0) -> Any:
    """Give x − n·period for the nearest whole n; and n + bias, in the low bits of an integer.

    This is Cody and Waite's way: the period is cut into pieces whose products with any n of so many
    `bits` are exact.
    """
    digits = np.finfo(x.dtype).nmant
    rounder = 1.5 * 2.0**digits + bias
    biased = x * float(1 / period) + rounder
    n = biased - rounder
    for left in reversed(range(pieces)):
        unit = Fraction(2) ** (math.frexp(period)[1] - (digits - bits if left else digits + 1))
        piece = round(period / unit) * unit
        x, period = x - n * float(piece), period - piece
    return x, _bits(biased)


def _beyond_linear(r: Register) -> Register:
    """Give eʳ − 1 − r, for |r| up to ½·log 2."""
    return r * r * _series(r, math.log(2) / 2, lambda k: 1 / math.factorial(k + 2))


def _exponential(x: Register) -> tuple[Register, Register, Register]:
    """Give m, a and b, with eˣ = (1 + m)ab. Neither factor overflows before the product does."""
    info = np.finfo(x.dtype)
    x = minimum(maximum(x, (info.minexp - 4) * _LOG_2), (info.maxexp + 1) * _LOG_2)
    r, power = _reduced(x, _LOG_2, info.nexp + 1, 2, 2 * (info.maxexp - 1))
    return r + _beyond_linear(r), *_power_of_two(power, x.dtype)


def _power_of_two(power: Register, dtype: np.dtype) -> tuple[Register, Register]:
    """Give 2ⁿ as two factors. The low bits of `power` hold the sum of their biased exponents."""
    digits, half = np.finfo(dtype).nmant, power >> 1
    return (half << digits).view(dtype), ((power - half) << digits).view(dtype)


def exp(x: Register) -> Register:
    m, a, b = _exponential(x)
    return (m + 1) * a * b


def expm1(x: Register) -> Register:
    m, a, b = _exponential(x)
    return select(x > _SATURATED, exp(x), m * (a * b) + (a * b - 1))


def tanh(x: Register) -> Register:
    rise = expm1(minimum(2 * abs(x), _SATURATED))
    return (rise / (rise + 2)).intrinsic("copysign", x)


def cosh(x: Register) -> Register:
    m, a, b = _exponential(abs(x))
    half = (m + 1) * (a * 0.5) * b
    return select(abs(x) > (np.finfo(x.dtype).maxexp + 1) * math.log(2), np.inf, half + 0.25 / half)


def sinh(x: Register) -> Register:
    rise = expm1(abs(x))
    size = select(abs(x) > _SATURATED, cosh(x), 0.5 * (rise + rise / (rise + 1)))
    return size.intrinsic("copysign", x)


def _logarithm(x: Register) -> tuple[Register, Register, Register, Register]:
    """Give e, f, s and r. With x = 2ᵉ(1 + f) and s = f/(2 + f), log x = e·log 2 + s(2 + r)."""
    info = np.finfo(x.dtype)
    root, one, large = (
        int(x.dtype.type(v).view(f"uint{info.bits}")) for v in (0.5**0.5, 1, 2.0**info.nmant)
    )
    shifted = _bits(x) + (one - root)
    e = ((shifted >> info.nmant) | large).view(x.dtype) - (2.0**info.nmant + info.maxexp - 1)
    f = ((shifted & (2**info.nmant - 1)) + root).view(x.dtype) - 1
    s = f / (f + 2)
    return e, f, s, s * s * _series(s * s, 0.04, lambda k: 2 / (2 * k + 3))


def _in_two_parts(number: Fraction, dtype: np.dtype) -> tuple[float, float]:
    """Give the leading half of the digits of `number`, as `_head` does, and the rest."""
    unit = Fraction(2) ** (math.frexp(number)[1] - np.finfo(dtype).nmant // 2)
    head = round(number / unit) * unit
    return float(head), float(number - head)


def _with_ends_of_log(x: Register, usual: Register) -> Register:
    tiny = np.finfo(x.dtype).tiny
    beyond = select(abs(x) < tiny, x.like(-np.inf), np.nan)
    return select(x < tiny, beyond, select(x < np.inf, usual, x))


def log(x: Register) -> Register:
    (e, f, s, r), (head, tail) = _logarithm(x), _in_two_parts(_LOG_2, x.dtype)
    return _with_ends_of_log(x, e * head + (f - (s * (f - r) - e * tail)))


def _head(x: Register) -> Register:
    """Give the leading half of the digits of x. The product of two such is exact."""
    return (_bits(x) >> (dropped := np.finfo(x.dtype).nmant // 2 + 1) << dropped).view(x.dtype)


def _times_log(x: Register, y_head: Register, y_tail: Register) -> tuple[Register, Register]:
    """Give y·log x as a sum of two parts, which has more digits than one number could."""
    (e, f, s, r), log_2 = _logarithm(x), _in_two_parts(_LOG_2, x.dtype)
    s_head, f_head = _head(s), _head(f)
    s_tail = ((f - 2 * s_head - s_head * f_head) - s_head * (f - f_head)) / (f + 2)
    whole, rest = e * log_2[0], e * log_2[1] + (2 * s_tail + s * r)
    head = _head(whole + 2 * s_head + rest)
    tail = (whole - head + 2 * s_head) + rest
    return y_head * head, y_tail * head + (y_head + y_tail) * tail


def log_to_base(x: Register, base: int) -> Register:
    """Give the logarithm with one rounding, so a whole power of `base` gives a whole number."""
    factor = 1 / Fraction(Context(_DIGITS).ln(base))
    high, low = _times_log(x, *map(x.like, _in_two_parts(factor, x.dtype)))
    return _with_ends_of_log(x, high + low)


def power(x: Register, y: Register) -> Register:
    """Give exp(y·log x). Only the last sum rounds by much, so what can be exact is, as in C."""
    info, log_2 = np.finfo(x.dtype), _in_two_parts(_LOG_2, x.dtype)
    high, low = _times_log(x, _head(y), y - _head(y))
    rounder = 1.5 * 2.0**info.nmant + 2 * (info.maxexp - 1)
    biased = (high + low) * float(1 / _LOG_2) + rounder
    r_high, r_low = high - (biased - rounder) * log_2[0], low - (biased - rounder) * log_2[1]
    r = r_high + r_low
    linear = 1 + r
    lost = (1 - linear + r) + (r_high - r + r_low) * linear
    a, b = _power_of_two(_bits(biased), x.dtype)
    usual = (linear + (_beyond_linear(r) + lost)) * a * b
    is_usual = (x >= info.tiny) & (x < np.inf) & (abs(y) < info.eps**-0.5)
    is_usual &= high + low < math.log(info.max) - 1  # Rounding must not decide what overflows.
    usual = select(high + low < (info.minexp - 1) * math.log(2), 0, usual)
    return unless_rare(~is_usual, usual, "pow", x, y)


def log1p(x: Register) -> Register:
    """Give the logarithm of 1 + x as rounded, plus a first-order term for what rounding lost."""
    rounded = x + 1
    lost = (x - (rounded - 1)) / rounded
    return log(rounded) + select(lost.equals(lost), lost, 0)


def _sine(x: Register, name: str, quarter_turns: int) -> Register:
    bits = np.finfo(x.dtype).nmant // 2
    r, quadrant = _reduced(x, _HALF_PI, bits, 4)
    square, reach, quadrant = r * r, (math.pi / 4) ** 2, quadrant + quarter_turns
    sine = r + r * square * _series(
        square, reach, lambda k: -((-1) ** k) / math.factorial(2 * k + 3)
    )
    cosine = 1 + square * _series(square, reach, lambda k: -((-1) ** k) / math.factorial(2 * k + 2))
    size = select((quadrant & 1).equals(0), sine, cosine)
    usual = (_bits(size) ^ ((quadrant & 2) << (8 * x.dtype.itemsize - 2))).view(x.dtype)
    return unless_rare(abs(x) > 2.0**bits, usual, name, x)


def sin(x: Register) -> Register:
    return _sine(x, "sin", 0)


def cos(x: Register) -> Register:
    return _sine(x, "cos", 1)


def _within_a_turn(x: Register) -> Register:
    """Give x less the nearest even number, which is exact."""
    return x - 2 * (0.5 * x).intrinsic("rint")


def sinpi(x: Register) -> Register:
    size = abs(r := _within_a_turn(x))
    return sin(math.pi * minimum(size, 1 - size)).intrinsic("copysign", r)


def cospi(x: Register) -> Register:
    size = abs(_within_a_turn(x))
    return select(size < 0.25, cos(math.pi * size), sin(math.pi * (0.5 - size)))


@functools.cache
def _fitted(function: Callable[[Any], Any], dtype: np.dtype) -> list[float]:
    """Give the terms of a polynomial that is as close as `dtype` to `function` on [−1, 1]."""
    angles = np.pi * (np.arange(_NODES) + 0.5) / _NODES
    values = np.array([function(math.cos(angle)) for angle in angles])
    # Its mean and its slope come off first, so that their round-off does not enter the other terms.
    series = np.zeros(_NODES)
    for k in range(_NODES):
        series[k] = math.fsum(values * np.cos(k * angles)) * (2 if k else 1) / _NODES
        values = values - series[k] * np.cos(k * angles)
    (large,) = np.nonzero(abs(series) > np.finfo(dtype).eps / 4 * series[0])
    return np.polynomial.chebyshev.cheb2poly(series[: large[-1] + 1]).tolist()


def _arctangent_ratio(t: float) -> float:
    return math.atan(x := math.sqrt((t + 1) / 2)) / x


def atan(x: Register) -> Register:
    is_steep = abs(x) > 1
    small = select(is_steep, 1 / abs(x), abs(x))
    angle = small * _polynomial(2 * small * small - 1, _fitted(_arctangent_ratio, x.dtype))
    return select(is_steep, math.pi / 2 - angle, angle).intrinsic("copysign", x)


def slope(y: Register, x: Register) -> Register:
    """Give y/x, which here is 0 for two zeros and ±1 for two infinities."""
    diagonal = x.like(1).intrinsic("copysign", x) * y.like(1).intrinsic("copysign", y)
    return select(abs(x).equals(abs(y)), select(x.equals(0), y, diagonal), y / x)


def atan2(y: Register, x: Register) -> Register:
    angle, is_left = atan(slope(abs(y), abs(x))), x.like(1).intrinsic("copysign", x) < 0
    return select(is_left, math.pi - angle, angle).intrinsic("copysign", y)


def _scaled_tail(t: float) -> float:
    """Give (1 + 2x)·exp(x²)·erfc x, which is near 1 for every x ≥ 0."""
    from scipy.special import erfcx

    return (1 + 2 * (x := _TAIL_MIDDLE * (1 + t) / (1 - t))) * erfcx(x)


def erfc(x: Register) -> Register:
    size = minimum(abs(x), _SATURATED)
    t, head = (size - _TAIL_MIDDLE) / (size + _TAIL_MIDDLE), _head(size)
    lost = (head - size) * (head + size)  # What −x² has beyond the exact square of its head.
    bell = exp(-head * head) * exp(lost)
    tail = bell * (_polynomial(t, _fitted(_scaled_tail, x.dtype)) / (1 + 2 * size))
    return select(x < 0, 2 - tail, tail)


def erf(x: Register) -> Register:
    near = x * _series(x * x, 1, lambda k: (-1) ** k / math.factorial(k) / (k + 0.5) / math.pi**0.5)
    return select(abs(x) < 1, near, (1 - erfc(abs(x))).intrinsic("copysign", x))


def integer_power(x: Any, exponent: int) -> Any:
    """Raise a `Register` or a `Complex` to a whole power, by repeated squaring."""
    if exponent < 0:
        return x.like(1) / integer_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    root = integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def is_pole(x: Register) -> Register:
    """Say whether the gamma function has a pole at x."""
    return (x <= 0) & x.equals(x.intrinsic("floor"))


def polygamma(order: int, x: Register) -> Register:
    """Give order 1 or 2, by recurrence up to the asymptotic series, and by reflection below ½."""
    y = select(x < 0.5, 1 - x, x)
    inverse = 1 / (y + _ASYMPTOTIC)
    terms = [b * (2 * k + 3) ** (order - 1) for k, b in enumerate(_BERNOULLI)]
    total = 1 + inverse * (order / 2 + inverse * horner(inverse * inverse, terms))
    total *= integer_power(inverse, order)
    for k in reversed(range(_ASYMPTOTIC)):
        total += order / integer_power(y + k, order + 1)
    poles = integer_power(math.pi / sinpi(x), order + 1)
    if order == 1:
        return select(x < 0.5, poles - total, total)
    poles = select(is_pole(x), np.nan, poles)  # Its two sides have opposite signs.
    return select(x < 0.5, -2 * cospi(x) * poles - total, -total)


def threefry(key: tuple[Register, Register], counter: tuple[Register, Register]) -> Any:
    """Apply Threefry-2x32 with 20 rounds (Salmon and others, 2011), JAX's default generator."""
    keys = [*key, key[0] ^ key[1] ^ 0x1BD11BDA]
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a += b
            b = a ^ ((b << turn) | (b >> (32 - turn)))
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + group
    return a, b
