"""Swing a pole up on a cart, with a controller that plans again at each step of a `scan`.

The plan knows nothing of the friction on the cart, nor of a gust that strikes the pole.
It writes swing_up.png, and needs matplotlib.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxdescent as jd

KNOTS, STEP, STRONGEST, TRACK = 40, 0.05, 12.0, 1.0
UPRIGHT = jnp.array([0, np.pi, 0, 0])


def rates(state, force):
    _, angle, speed, spin = state
    sin, cos = jnp.sin(angle), jnp.cos(angle)
    push, inertia = force + 0.15 * sin * spin**2, 1 + 0.3 * sin**2
    ahead, around = push + 2.943 * cos * sin, -2 * (push * cos + 12.753 * sin)
    return jnp.stack([speed, spin, ahead / inertia, around / inertia])


def advance(state, force):
    return state + STEP * rates(state + STEP / 2 * rates(state, force), force)


def cost(plan, now):
    misses = plan["states"] - UPRIGHT[None]
    return (
        jnp.mean(misses[:, :2] ** 2) + jnp.mean(plan["forces"] ** 2) / 50 + misses[-1] @ misses[-1]
    )


def defects(plan, now):
    before = jnp.concatenate([now[None], plan["states"][:-1]])
    return plan["states"] - jax.vmap(advance)(before, plan["forces"])


def replan(guess, multipliers, now):
    limits = {"states": np.array([TRACK, np.inf, np.inf, np.inf]), "forces": STRONGEST}
    bounds, dynamics = (jax.tree.map(np.negative, limits), limits), jd.Constraint(defects, 0, 0)
    return jd.minimize(
        cost, guess, (now,), bounds=bounds, constraints=dynamics, multipliers=multipliers
    )


def shifted(rows):
    """The rest of a plan is the next one's first guess."""
    return jnp.concatenate([rows[1:], rows[-1:]])


def control(carry, gust):
    now, guess, multipliers = carry
    result = replan(guess, multipliers, now)
    force = result.x["forces"][0]
    after = advance(now, force - 0.5 * now[2]).at[3].add(gust)
    return (after, *jax.tree.map(shifted, (result.x, result.multipliers))), (now, force, result)


line = jnp.linspace(0, 1, KNOTS)[:, None] * UPRIGHT[None]
start = jnp.zeros(4), {"states": line, "forces": jnp.zeros(KNOTS)}, [jnp.zeros((KNOTS, 4))]
gusts = jnp.zeros(120).at[45].set(1.5)
states, forces, results = jax.jit(lambda: jax.lax.scan(control, start, gusts)[1])()
print(results)
print("Steps of the first plan, and of the median one:", results.nit[0], np.median(results.nit))

times = STEP * np.arange(len(states))
figure, (above, below) = plt.subplots(2, figsize=(6.4, 4.4), sharex=True, layout="constrained")
for moment in range(0, 80, 6):
    planned = results.x["states"][moment, :, 1]
    above.plot(times[moment] + STEP * np.arange(1, KNOTS + 1), planned, color="0.75", linewidth=1)
above.plot(times, states[:, 1], color="#c2410c", linewidth=2)
above.set(ylabel="Angle of the pole", title="What happened, over every sixth plan")
below.step(times, forces, where="post", color="#1d4ed8")
below.set(xlabel="Seconds", ylabel="Force on the cart")
figure.savefig("swing_up.png", dpi=110)
