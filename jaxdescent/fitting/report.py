"""A fit prints as a table of its parameters and errors, with χ² and any strong correlations."""

import math
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxdescent.fitting import poisson
from jaxdescent.fitting.columns import columns, on_host
from jaxdescent.fitting.diagnosis import diagnose
from jaxdescent.result import Side, status_counts
from jaxdescent.status import Status

_STRONG = 0.8
_WIDTH = 88
_MOST_PARAMETERS, _MOST_PAIRS = 40, 8
_LONGEST_LISTED = 4
"""In a fit of more parameters than are shown, a longer array gets one line for all its elements."""


def report(fit: Any) -> str:
    return printable(_report(on_host(fit)))


def printable(text: str) -> str:
    """Spell out what the standard output cannot encode. Windows' code page 1252 has ± and ²."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for sign, spelling in (("±", "+/-"), ("²", "^2")):
        text = text if sign.encode(encoding, "ignore") else text.replace(sign, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _report(fit: Any) -> str:
    result, rank = fit.result, fit.dof.ndim
    values, errors = (columns(tree, rank) for tree in (result.x, fit.stderr))
    if rank:
        return _of_batch(fit, values, errors)
    if fit._wanted is not None and not fit._wanted:
        return "Fit: skipped, since where is False for it"
    sides = np.full(len(values), Side.FREE) if result._sides is None else columns(result._sides, 0)
    lines = [f"Fit: {Status(int(result.status)).name} after {result.nfev:,} evaluations"]
    if not result.success:
        lines += wrapped(f"{poisson.ADVICE} " * fit._is_poisson + result.message)
    lines += _parameters(fit, values, errors, lambda i: _entry(values[i], errors[i], sides[i]))
    chisqr, dof = float(fit.chisqr), int(fit.dof)
    name = _name_of_misfit(fit)
    each = f", {name}/dof = {chisqr / dof:.3g}" if dof > 0 else ""
    lines.append(f"  {name} = {chisqr:.5g} with {dof:,} degree{'s' * (dof != 1)} of freedom{each}")
    if result.success:
        lines.append(f"  AIC = {float(fit.aic):.2f}, BIC = {float(fit.bic):.2f}")
    source = "sigma" if fit._is_absolute else "the scatter of the points"
    lines.append(f"  Errors follow from {'Poisson statistics' if fit._is_poisson else source}.")
    if why := diagnose(fit):
        lines += wrapped(why)
    return "\n".join(lines + _correlations(fit))


def _name_of_misfit(fit: Any) -> str:
    return "deviance" if fit._is_poisson else "chi²"


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")


def scalars_first(places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Order `places` for listing, by the `sizes` of their arrays if not all can be shown."""
    is_cut = len(places) > _MOST_PARAMETERS
    return places[np.argsort(sizes[places], kind="stable")] if is_cut else places


def _outline(fit: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the places of the parameters that get a line each, and of each summarised array."""
    x, places = fit.result.x, np.arange(len(fit._names))
    if not isinstance(x, dict) or len(places) <= _MOST_PARAMETERS:
        return places, {}
    shapes = [leaf.shape[fit.dof.ndim :] for leaf in jax.tree.leaves(x)]
    counts = [math.prod(shape) for shape in shapes]
    parts, sizes = np.split(places, np.cumsum(counts)[:-1]), np.repeat(counts, counts)
    arrays = {
        f"{name}[{', '.join(':' * len(shape))}]": part
        for name, shape, part in zip(sorted(x), shapes, parts, strict=True)
        if len(part) > _LONGEST_LISTED
    }
    return scalars_first(places, sizes)[: np.sum(sizes <= _LONGEST_LISTED)], arrays


def _parameters(fit: Any, values: Any, errors: Any, entry: Callable[[int], str]) -> list[str]:
    listed, arrays = _outline(fit)
    summaries = [_summary(values[part], errors[part]) for part in arrays.values()]
    return table([*(fit._names[i] for i in listed), *arrays], [*map(entry, listed), *summaries])


def _summary(values: np.ndarray, errors: np.ndarray) -> str:
    kind = "of size" if np.any(values.imag) else "from"
    values, errors = abs(values) if np.any(values.imag) else values.real, abs(errors)
    text = f"{values.size:,} values {kind} {values.min():.4g} to {values.max():.4g}"
    if (known := errors[(errors > 0) & (errors < np.inf)]).size:
        ends = dict.fromkeys(f"{end:.2g}" for end in (known.min(), known.max()))
        text += f", with errors of {' to '.join(ends)}"
    counts = {"fixed": np.sum(errors == 0), "not determined": np.sum(errors == np.inf)}
    return text + "".join(f"; {count:,} {name}" for name, count in counts.items() if count)


def table(names: Sequence[str], entries: list[str]) -> list[str]:
    width = max(map(len, names[:_MOST_PARAMETERS]))
    pairs = zip(names[:_MOST_PARAMETERS], entries, strict=False)
    lines = [f"  {name:<{width}} = {entry}" for name, entry in pairs]
    return lines + [f"  and {len(names) - len(lines):,} more"] * (len(names) > len(lines))


def _entry(value: Any, error: Any, side: int) -> str:
    if side == Side.FIXED:
        return f"{value:.6g}, fixed"
    if side != Side.FREE:
        return f"{value:.6g}, on its {Side(side).name.lower()} bound"
    if np.imag(value) or np.imag(error):
        return f"({with_error(value.real, error.real)}) + ({with_error(value.imag, error.imag)})i"
    return with_error(float(np.real(value)), float(np.real(error)))


def last_place(error: float) -> int:
    """Give the power of ten of an error's second digit."""
    return int(f"{error:.1e}".partition("e")[2]) - 1


def with_error(value: float, error: float) -> str:
    """Format the error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g} ± {error:g}" + ", which the data do not determine" * (
            error == math.inf
        )
    place = last_place(error)
    power = math.floor(math.log10(max(abs(value), error)))
    if power - place > 14:
        return f"{value:.15g} ± {error:.2g}"
    if -4 <= power < 6 and place <= 2:
        digits = max(-place, 0)
        return f"{round(value, -place) + 0:.{digits}f} ± {round(error, -place):.{digits}f}"
    digits, unit = max(power - place, 0), 10.0**power
    return f"({value / unit:.{digits}f} ± {error / unit:.{digits}f})e{power}"


def _correlations(fit: Any) -> list[str]:
    """List strong correlations outside summarised arrays. In a sparse fit a row takes a solve."""
    if any(map(np.iscomplexobj, jax.tree.leaves(fit.result.x))):  # They have two rows each.
        return []
    places = _outline(fit)[0][: _MOST_PARAMETERS if fit._is_sparse else None]
    matrix = np.nan_to_num(np.triu(fit._correlation_among(places), 1))
    names = [fit._names[place] for place in places]
    pairs = sorted(np.argwhere(abs(matrix) >= _STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
    lines = [f"    {names[i]}, {names[j]}: {matrix[i, j]:+.3f}" for i, j in pairs[:_MOST_PAIRS]]
    more = [f"    and {len(pairs) - len(lines):,} more"] * (len(pairs) > len(lines))
    return ["  Strong correlations:", *lines, *more] if pairs else []


def _of_batch(fit: Any, values: np.ndarray, errors: np.ndarray) -> str:
    success = np.asarray(fit.result.success)
    wanted = np.ones_like(success) if fit._wanted is None else fit._wanted
    shape = f", of shape {success.shape}" * (success.ndim > 1)
    lines = [f"{success.size:,} fits{shape}", *status_counts(fit.result[wanted])]
    if not wanted.all():
        lines.append(f"  {'skipped':<19}{np.sum(~wanted):>9,}")
    if not success.any():
        return "\n".join(lines)
    values, errors = (
        np.median(np.nan_to_num(a[success].real, posinf=np.inf), axis=0) for a in (values, errors)
    )
    each = np.asarray(fit.chisqr)[success] / np.maximum(np.asarray(fit.dof)[success], 1)
    lines.append("Medians of those that succeeded:")
    lines += _parameters(
        fit, values, errors, lambda i: with_error(*map(float, (values[i], errors[i])))
    )
    return "\n".join([*lines, f"  {_name_of_misfit(fit)}/dof = {np.median(each):.3g}"])
