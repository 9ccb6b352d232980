"""Steer an arm around an obstacle to 10,000 targets in one call.

It writes reaching_arm.png, and needs matplotlib.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd

LINKS, REST = 5, 0.3
CENTRE, RADIUS = np.array([2.2, -0.3]), 0.7


def outline(angles):
    """Three points along each link. The last is the hand."""
    headings = jnp.repeat(jnp.cumsum(angles), 3)
    return jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1) / 3, axis=0)


def effort(angles, target):
    return jnp.sum((angles - REST) ** 2)


def miss(angles, target):
    return outline(angles)[-1] - target


def clearance(angles, target):
    return jnp.linalg.norm(outline(angles) - CENTRE[None], axis=1)


across, up = np.meshgrid(np.linspace(0, 5, 100), np.linspace(1.5, 5, 100))
targets = np.stack([across.ravel(), up.ravel()], axis=1)
results = jd.multistart(
    effort,
    np.full((len(targets), LINKS), REST),
    args=(targets,),
    args_axes=0,
    bounds=(-2, 2),
    constraints=[jd.Constraint(miss, 0, 0), jd.Constraint(clearance, lower=RADIUS)],
).results
print(results)

# A multiplier is the slope of the least effort with respect to its constraint's side.
pull = np.linalg.norm(results.multipliers[0], axis=1)
figure, axes = plt.subplots(figsize=(5.4, 4.8), layout="constrained")
shown = np.where(results.success, pull, np.nan).reshape(across.shape)
mesh = axes.pcolormesh(across, up, shown, cmap="YlGnBu", vmin=0, vmax=4)
figure.colorbar(mesh, label="Effort for each unit that the target moves", extend="max")
axes.add_patch(plt.Circle(CENTRE, RADIUS, color="0.4"))
for wanted in [(0.6, 3.6), (2.2, 4.1), (3.4, 3.0), (4.0, 1.8)]:
    angles = results.x[np.argmin(np.linalg.norm(targets - wanted, axis=1))]
    joints = np.vstack([(0, 0), outline(angles)[2::3]])
    axes.plot(*joints.T, "o-", color="#c2410c", markersize=4, linewidth=2)
axes.set(aspect="equal", title="10,000 targets, and four of the poses")
figure.savefig("reaching_arm.png", dpi=110)
