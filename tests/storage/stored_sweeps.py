"""The calls whose checkpoints and pickles are kept in `stored/`, as earlier releases wrote them.

A checkpoint holds digests of these starts, data and options, so none of them may change.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd

STARTS = np.stack([np.arange(-11, 13, 2) / 8, np.arange(12) / 4], axis=1)
TIMES = np.arange(8) / 4
TRUTHS = np.stack([1 + np.arange(12) / 4, 0.25 + np.arange(12) / 8], axis=1)
ROWS = TRUTHS[:, :1] / (1 + TRUTHS[:, 1:] * TIMES) + (-1) ** np.arange(8) / 1024
CENTRE, NITER = np.float64(0.5), 4


def wells(x, centre):
    """Lowest, at 0, where x is (±1, centre)."""
    return (x[0] ** 2 - 1) ** 2 + (x[1] - centre) ** 2


def decay(t, height, rate):
    return height / (1 + rate * t)


def kick(key, x):
    return x + jax.random.normal(key, x.shape)


def sweep_default_bounds(**options):
    return jd.multistart(wells, STARTS, CENTRE, bounds=(np.array([-2.0, 0.75]), 4.0), **options)


def sweep_gtol_history(**options):
    options |= {"method": "lbfgs", "gtol": 1e-7, "history": True, "maxiter": 40}
    return jd.multistart(wells, STARTS, jnp.full(12, 0.5), args_axes=0, **options)


def hop_default(**options):
    return jd.basinhopping(wells, STARTS, CENTRE, key=jax.random.key(0), niter=NITER, **options)


def hop_gtol_history(**options):
    options |= {"method": "cg", "gtol": 1e-7, "history": True, "take_step": kick, "target": -1.0}
    return jd.basinhopping(wells, STARTS, CENTRE, key=jax.random.key(0), niter=NITER, **options)


def fits(**options):
    return jd.curve_fit(decay, TIMES, ROWS, [1.0, 1.0], batch=True, **options)


CALLS = {
    call.__name__.replace("_", "-"): call
    for call in (sweep_default_bounds, sweep_gtol_history, hop_default, hop_gtol_history, fits)
}


COUNTS = np.round(100 * ROWS)
BELOW_A_LINE = jd.Constraint(lambda x, centre: x[1] - centre, upper=-0.25)


def sweep_constrained(**options):
    return jd.multistart(wells, STARTS, CENTRE, constraints=BELOW_A_LINE, **options)


def hop_l1(**options):
    options |= {"key": jax.random.key(0), "niter": 2, "l1": np.array([0, 0.5])}
    return jd.basinhopping(wells, STARTS, CENTRE, **options)


def counts(**options):
    options |= {"likelihood": "poisson", "bounds": (0, np.inf)}
    return jd.curve_fit(decay, TIMES, COUNTS, [100.0, 1.0], batch=True, **options)


LATER_CALLS = {
    call.__name__.replace("_", "-"): call for call in (sweep_constrained, hop_l1, counts)
}
"""As release 0.2.0 wrote them, with constraints and counts."""
