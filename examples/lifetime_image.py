"""From a stack of photon counts to maps of fluorescence lifetime, with errors.

Each pixel holds a decay in 64 time bins. The simulated cell has a nucleus with a shorter lifetime.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd
from jaxdescent import plot


def decay(t, amplitude, lifetime, background):
    return amplitude * jnp.exp(-t / lifetime) + background


t = np.linspace(0, 12, 64)  # Nanoseconds
down, across = np.mgrid[-1:1:48j, -1:1:64j]
radius = np.hypot(down, across)
amplitude = np.where(radius < 0.9, 200 * (1.1 - radius**2), 0)
lifetime = np.where(np.hypot(down - 0.1, across + 0.2) < 0.35, 1.2, 2.5 + 0.5 * across)
means = decay(t, amplitude[..., None], lifetime[..., None], 0.5)
counts = np.random.default_rng(0).poisson(means)

is_lit = counts.sum(axis=-1) > 150
fits = jd.curve_fit(
    decay,
    t,
    counts,
    p0=[100, 2, 1],
    bounds=([0, 0.05, 0], np.inf),
    likelihood="poisson",
    batch=True,
    where=is_lit,
)
print(fits)

lower, upper = fits.interval()
is_covered = (lower[..., 1] <= lifetime) & (lifetime <= upper[..., 1])
print(f"The 68% intervals hold the true lifetime in {is_covered[is_lit].mean():.1%} of the pixels.")

pixel = fits.at((24, 58))
print(pixel)

if __name__ == "__main__":
    plot.maps(fits, errors=True)[0, 0].figure.savefig("maps.png")
    plot.fit(pixel).figure.savefig("pixel.png")
    plt.show()
