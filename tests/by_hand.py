"""Line searches and methods, driven from Python through their public protocols.

No solver is compiled, so a test that is about a formula costs next to nothing.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from support import bowl, bowl_gradient

import jaxdescent as jd

MOST_TRIALS = 500


@functools.partial(jax.jit, static_argnums=0)
def _start(search, line, guess, unit):
    return search.start(line, guess, unit)


@functools.partial(jax.jit, static_argnums=0)
def _judge(search, state, line, trial):
    return search.judge(state, line, trial)


class Searched(NamedTuple):
    is_accepted: bool
    steps: list
    """Every step tried. The last is the one that was accepted or given up on."""

    @property
    def step(self):
        return self.steps[-1]


def search_line(search, phi, guess=1.0, *, unit=1.0, noise=0.0, bend=np.inf, dtype=np.float64):
    """Search along `phi`, which maps a step to a value and a slope. A bound is met at `bend`."""
    line = jd.Line(*map(dtype, phi(0.0)), resolution=np.finfo(dtype).eps)
    step, state = _start(search, line, dtype(guess), dtype(unit))
    steps = []
    for number in range(1, MOST_TRIALS):
        steps.append(float(step))
        with np.errstate(all="ignore"):
            value, slope = map(dtype, phi(np.float64(steps[-1])))
        if not np.isfinite([value, slope]).all():
            value, slope = dtype(np.inf), dtype(0)
        trial = jd.Trial(step, value, slope, dtype(noise), np.int32(number), steps[-1] > bend)
        accept, fail, step, state = _judge(search, state, line, trial)
        if accept or fail:
            return Searched(bool(accept), steps)
    raise AssertionError(f"{search} gave no verdict in {MOST_TRIALS} trials")


class _Bowl(NamedTuple):
    """What a method sees of `bowl`, with neither bounds nor a preconditioner."""

    args: tuple
    is_bounded = False

    def precondition(self, vector):
        return vector

    def hvp(self, x, vector):
        return jax.jvp(lambda x: bowl_gradient(x, *self.args), (x,), (vector,))[1]


@functools.partial(jax.jit, static_argnums=0)
def _direction(method, memory, iterate, args):
    return method.direction(memory, iterate, _Bowl(args))


def direction_at(method, memory, x, last, args):
    """The direction and the new memory at `x` on `bowl`, after a step from `last`."""
    grad = bowl_gradient(x, *args)
    iterate = jd.Iterate(
        x=x,
        value=bowl(x, *args),
        grad=grad,
        s=x - last,
        y=grad - bowl_gradient(last, *args),
        restart=np.array_equal(x, last),
        scale=np.float64(1),
        scales=np.ones_like(x),
        free=None,
    )
    direction, memory = _direction(method, memory, iterate, args)
    return np.asarray(direction), memory


def descend(method, x0, args, gtol):
    """The textbook's loop on `bowl`. Gives the points, and the direction from each but the last."""
    points, directions, step = [x0], [], 1.0
    x, last, memory = x0, x0, method.init(x0, _Bowl(args))
    while np.max(abs(bowl_gradient(x, *args))) > gtol:
        assert len(directions) < 1000
        d, memory = direction_at(method, memory, x, last, args)

        def phi(t, x=x, d=d):
            return bowl(x + t * d, *args), bowl_gradient(x + t * d, *args) @ d

        searched = search_line(method.line_search, phi, 2 * step, noise=1e-15)
        assert searched.is_accepted
        last, x, step = x, x + searched.step * d, searched.step
        points.append(x)
        directions.append(d)
    return np.array(points), np.array(directions)
