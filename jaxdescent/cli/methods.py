"""`--method` and `--line-search` choose from these names."""

import math
from collections.abc import Callable
from functools import partial

from jaxdescent import (
    BFGS,
    LBFGS,
    Armijo,
    ConjugateGradient,
    Exact,
    Method,
    Newton,
    SteepestDescent,
    Wolfe,
)
from jaxdescent.methods.conjugate import BETAS

METHODS: dict[str, Callable[..., Method]] = {
    "steepest": SteepestDescent,
    "steepest-l1": partial(SteepestDescent, norm=1),
    "steepest-l2": partial(SteepestDescent, norm=2),
    "steepest-linf": partial(SteepestDescent, norm=math.inf),
    "cg": ConjugateGradient,
    **{beta: partial(ConjugateGradient, beta=beta) for beta in BETAS},
    "bfgs": BFGS,
    "lbfgs": LBFGS,
    "l-bfgs-b": LBFGS,
    "newton": Newton,
    "newton-cg": partial(Newton, matrix_free=True),
}
LINE_SEARCHES = {"armijo": Armijo, "wolfe": Wolfe, "exact": Exact}


def make_method(name: str | None, line_search: str | None) -> Method | None:
    if line_search is None:
        return None if name is None else METHODS[name]()
    if name is None:
        raise ValueError("--line-search needs --method, to say what it searches for.")
    if isinstance(METHODS[name](), Newton):
        raise ValueError(f"--line-search does not apply to {name}, which has a trust region.")
    return METHODS[name](line_search=LINE_SEARCHES[line_search]())
