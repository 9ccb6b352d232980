"""A sweep that a test can kill. As a script: KIND PATH [tear]."""

import itertools
import os
import signal
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxdescent as jd
from jaxdescent.run import host
from jaxdescent.run.xla import pacing
from jaxdescent.storage import journal

STARTS = np.linspace(-20, 20, 20)


def sweep(kind, checkpoint=None, watch=None, shift=0.0, **changes):
    options = {"method": "steepest", "gtol": 1e-4, "checkpoint": checkpoint, "callback": watch}
    options |= {"starts": STARTS, **changes}
    if kind == "hop":
        options |= {"key": jax.random.key(0), "niter": 6, "stepsize": 5.0}
    call = jd.basinhopping if kind == "hop" else jd.multistart
    return call(lambda x: jnp.cos(x) + x**2 / 50 + shift, **options)


def write_half_and_die(file, payload, whole=journal._write_record, written=[]):  # noqa: B006
    written.append(len(payload))
    whole(file, payload)
    if len(written) == 3:
        file.truncate(file.tell() - len(payload) // 2)
        os.kill(os.getpid(), signal.SIGKILL)


def dawdle_and_die(result, steps=itertools.count()):  # noqa: B008
    time.sleep(0.001)
    if next(steps) == 400:  # Of about 1,200 in a walk. A plain sweep has fewer.
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    host.SECONDS_BETWEEN_SAVES = 0.01
    pacing.SLICE_SECONDS = 0.03
    if "tear" in sys.argv:
        journal._write_record = write_half_and_die
    sweep(*sys.argv[1:3], watch=dawdle_and_die, workers=1)
