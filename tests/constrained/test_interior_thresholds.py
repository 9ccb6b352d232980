"""Each threshold of the interior point lies between two things that go wrong.

No test here compiles a solver. Most begin at x = 1 with a slope of about 1, where the variable's
length and the objective scale are both about 1.
"""

from types import SimpleNamespace as Stub
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxdescent import Status
from jaxdescent.constrained.interior import line, phases
from jaxdescent.constrained.interior.barrier import SlackProblem
from jaxdescent.constrained.interior.findings import examine
from jaxdescent.constrained.interior.iterate import JUMP, NEWTON, Iterate, Position
from jaxdescent.constrained.interior.machine import InteriorPoint
from jaxdescent.constrained.interior.model import Model
from jaxdescent.constrained.interior.newton import NewtonSystem
from jaxdescent.linear.kkt import Dense
from jaxdescent.machine.state import State
from jaxdescent.problem.objective import Point

EPS, INF = 2.0**-52, np.inf


class Quadratic(NamedTuple):
    """Minimise slope·d + ½Σ curvature·d² with rows·x = sides, where d = x − 1.

    Unless a test says otherwise, x₁ is fixed at 0 and both constraints are 0 = 0.
    """

    slope: Any = (0, 0)
    curvature: Any = (0, 0)
    lower: Any = (-INF, 0)
    upper: Any = (INF, 0)
    rows: Any = ((0, 0), (0, 0))
    sides: Any = (0, 0)

    def evaluate(self, x):
        d = x - 1
        value = d @ (self.slope + self.curvature * d / 2)
        return Point(x, value, self.slope + self.curvature * d, None)

    def as_slack_problem(self):
        hessian, zeros = jnp.diag(self.curvature), jnp.zeros((2, 2))

        def kkt_products(_, point):
            matrix = jnp.block([[point[-1] * hessian, self.rows.T], [self.rows, zeros]])
            return lambda vector: matrix @ vector

        constraints = Stub(
            lower=self.sides,
            upper=self.sides,
            evaluate=lambda x, multipliers: (self.rows @ x, multipliers @ self.rows),
            excess=lambda values: abs(values - self.sides),
            kkt_products=kkt_products,
        )
        objective = Stub(eps=EPS, evaluate=self.evaluate, share_allowed=lambda _: 1.0)
        machine = Stub(
            objective=Stub(unfactored=lambda: objective),
            l1_weights=lambda: None,
            constraints=lambda: constraints,
            options=Stub(kkt=Dense(2)),
            layout=Stub(size=2, dtype=float, movable=None),
            box=(self.lower, self.upper),
        )
        return SlackProblem(machine)


def quadratic(**fields):
    return Quadratic._make(np.array(field, float) for field in Quadratic(**fields))


BOTH_FREE = {"lower": (-INF, -INF), "upper": (INF, INF)}
LINEAR = quadratic(slope=(1, 0), lower=(0, 0))
FACTORS = []


@jax.jit
def _first():
    return Iterate.first(Position(jnp.zeros(4), jnp.zeros(2), jnp.zeros((2, 4))), jnp.zeros(2))


def changed(record, **changes):
    """Replace fields by values of their own dtypes, so that nothing is compiled again."""
    typed = {name: np.array(new, getattr(record, name).dtype) for name, new in changes.items()}
    return record._replace(**typed)


def at(problem, x=(1, 0), dual=(0, 0), search=(), progress=(), **fields):
    """Give an iterate in mid-run. `dual` is that of the lower and the upper bound on x₀."""
    now, x, duals = jax.device_get(_first()), np.array(x, float), np.zeros((2, 4))
    duals[:, 0] = dual
    now = now._replace(
        position=Position(np.r_[x, problem.sides], np.zeros(2), duals),
        search=changed(now.search, **{"kind": NEWTON, **dict(search)}),
        progress=changed(now.progress, **dict(progress)),
    )
    return changed(now, **{"values": problem.rows @ x, "peaks": abs(x), "ceiling": 1, **fields})


@jax.jit
def _review(problem, now, has_failed):
    model = Model(problem.as_slack_problem(), now, problem.evaluate(now.position.unknowns[:2]))
    now = phases.brought_up_to_date(model, now, has_failed)
    system = NewtonSystem(model, now)
    factorise = system._factorise

    def counted(shifts):
        jax.debug.callback(FACTORS.append, shifts)
        return factorise(shifts)

    system._factorise = counted
    direction = system.direction()
    now, seen = examine(model, now, direction, system.barrier_grad, has_failed, None)
    plan = phases.plan(model, now, direction, system.barrier_grad, seen, has_failed)
    return now, direction, seen, plan


def review(problem, now, has_failed=False):
    FACTORS.clear()
    now, direction, seen, plan = jax.device_get(_review(problem, now, np.bool_(has_failed)))
    jax.effects_barrier()
    return Stub(
        now=now,
        direction=direction,
        dx=direction.change[:2],
        factors=len(FACTORS),
        seen=seen,
        next=plan.iterate,
        jumps=plan.iterate.search.kind == JUMP,
        has_given_up=plan.has_given_up,
    )


@jax.jit
def _judge(problem, now, trial, rise):
    return line.judge(problem.as_slack_problem(), now, trial, rise)


def judge(rise, old=0.0, new=0.0, multiplier=0.0, ceiling=1.0, **search):
    """Judge a step that changes f by `rise`, and the infeasibility from `old` to `new`."""
    search = {"length": 1, "decrement": 1, "magnitude": 1, **search}
    now = at(LINEAR, search=search, progress={"is_centred": True}, ceiling=ceiling)
    target = changed(now.position, multipliers=(multiplier, 0))
    now = changed(now._replace(search=now.search._replace(target=target)), values=(old, 0))
    trial = changed(now, values=(new, 0))
    is_acceptable, trial = jax.device_get(_judge(LINEAR, now, trial, np.float64(rise)))
    return Stub(is_acceptable=is_acceptable, progress=trial.progress)


@jax.jit
def _advance(problem, now):
    machine = object.__new__(InteriorPoint)
    machine.problem, machine.box = problem.as_slack_problem(), None
    machine.limits = Stub(most_evaluations=1000, gtol_norm=2)
    machine.options = Stub(callback=None)
    fields = dict.fromkeys(State._fields) | {
        "point": problem.evaluate(now.position.unknowns[:2]),
        "memory": now,
        "nit": jnp.int32(0),
        "nfev": jnp.int32(1),
        "status": jnp.int32(Status.RUNNING),
    }
    state = machine.advance(State(**fields))
    return state.memory, state.nit > 0, state.is_stepping


def search_line(problem, now):
    """Give the iterate at the end of its search, whether it moved, and the evaluations."""
    for evaluations in range(1, 100):
        now, has_moved, goes_on = jax.device_get(_advance(problem, now))
        if not goes_on:
            return now, has_moved, evaluations
    raise AssertionError("The search does not end.")


def reviews_until(is_over, problem, now, has_failed=False):
    """Count the reviews of a run whose steps all leave it where it was."""
    for count in range(1, 1000):
        found = review(problem, now, has_failed)
        if is_over(found):
            return count
        now = found.now
    return INF


# Scales.


def test_a_variable_near_zero_is_not_frozen_by_the_shift_that_another_needs():
    problem = quadratic(slope=(-1, 1), curvature=(-1, 0), **BOTH_FREE)
    assert review(problem, at(problem, (1, 1e-9))).dx[1] < -0.005


def test_a_variable_near_zero_does_not_make_its_constraint_seem_nearly_met():
    problem = quadratic(slope=(1, 1), rows=((0, 1), (0, 0)), **BOTH_FREE)
    found = review(problem, at(problem, (1, 0.01)))
    assert 0.01 / found.now.scales.sizes[0] > 0.03


def test_the_objective_scale_outlasts_a_newton_step_but_follows_within_a_few():
    problem = quadratic(slope=(1, 0), curvature=(1, 0))  # This is ½x², whose scale is 2x².
    first = review(problem, at(problem, (1e-4, 0))).now
    assert first.scales.height > 3e-3
    follows = reviews_until(lambda found: found.now.scales.height < 3e-8, problem, first)
    assert follows <= 5


# The step.


def test_the_step_meets_constraints_that_the_factor_can_hardly_tell_apart():
    rows, answer = np.array([[1, 1], [1, 1.0001]]), np.array([1.5, 0.7])
    problem = quadratic(curvature=(1, 1), rows=rows, sides=rows @ answer, **BOTH_FREE)
    np.testing.assert_allclose(1 + review(problem, at(problem, (1, 1))).dx, answer, rtol=1e-3)


@pytest.mark.parametrize("concavity", [3e-4, 2e-3, 0.01, 0.1, 0.6])
def test_a_few_factors_find_a_shift_near_the_least(concavity):
    problem = quadratic(slope=(0, 1), curvature=(-concavity, 1), **BOTH_FREE)
    cold = review(problem, at(problem, (1, 1)))
    least = concavity / cold.now.scales.height
    assert least < cold.direction.inertia_shift < 10 * least and cold.factors <= 6
    warm = review(problem, at(problem, (1, 1), shift=1.5 * least))
    assert least < warm.direction.inertia_shift < 4 * least and warm.factors <= 3


def test_a_shift_that_is_far_too_large_is_soon_forgotten():
    problem = quadratic(slope=(0, 1), curvature=(-1e-3, 1), **BOTH_FREE)
    shift = 1.0
    for _ in range(4):
        shift = review(problem, at(problem, (1, 1), shift=shift)).next.shift
    assert shift < 0.01


def test_negative_curvature_is_told_from_none_under_the_largest_shift():
    problem = quadratic(curvature=(-1, 0), **BOTH_FREE)
    found = review(problem, at(problem, (1, 1), wants_curvature=True, shift=32))
    assert found.direction.inertia_shift == 8  # The least that would do is 1.
    assert abs(found.dx[1]) < 0.15 * abs(found.dx[0])


def test_newtons_step_is_whole_unless_the_curvature_is_next_to_zero():
    curved, flat = (quadratic(slope=(-1, 0), curvature=(each, 0)) for each in (0.2, 1e-9))
    assert review(curved, at(curved)).dx[0] == pytest.approx(5)
    assert 5 < review(flat, at(flat)).dx[0] < 30


def test_steps_are_short_after_backtracking_and_soon_long_again():
    problem, steps = quadratic(slope=(-1, 0)), []
    now = at(problem, search={"trials": 6, "step": 1 / 64, "length": 1})
    for _ in range(5):
        found = review(problem, now)
        now, steps = found.next, [*steps, found.dx[0]]
    assert steps[0] < 0.05 and steps[1] < 0.25 and steps[4] > 2


def test_a_step_at_a_bound_goes_most_of_the_way_and_leaves_room_for_the_next():
    found = review(LINEAR, at(LINEAR, dual=(0.2, 0), barrier=1e-6))
    assert found.dx[0] == pytest.approx(-5, rel=1e-3)
    assert 1e-3 < search_line(LINEAR, found.next)[0].position.unknowns[0] < 0.05


# The line search.


@pytest.mark.parametrize(("x", "is_acceptable"), [(0.999, True), (0.99997, False)])
def test_a_step_across_a_valley_to_nearly_the_same_value_is_refused(x, is_acceptable):
    # Newton's step for √(1 + x²) is to −x³.
    rise, slope = np.hypot(1, x**3) - np.hypot(1, x), -(x**2) * np.hypot(1, x)
    assert judge(rise, 1e-9, 1e-9, slope=slope, curvature=-slope).is_acceptable == is_acceptable


def test_a_search_mends_a_step_that_is_far_too_long_and_gives_up_one_that_is_uphill():
    problem = quadratic(slope=(-1, 0), curvature=(1, 0))

    def towards(x):
        now = at(problem, search={"slope": -abs(x - 1), "length": 1, "decrement": 1})
        target = changed(now.position, unknowns=(x, 0, 0, 0))
        return search_line(problem, now._replace(search=now.search._replace(target=target)))

    assert abs(towards(1000)[0].position.unknowns[0] - 2) < 1
    _, has_moved, evaluations = towards(0)
    assert not has_moved and evaluations < 20


@pytest.mark.parametrize(("old", "is_acceptable"), [(5e-3, True), (2e-4, False)])
def test_feasibility_excuses_a_rise_only_while_there_is_some_to_gain(old, is_acceptable):
    assert judge(0.1, old, old / 2, slope=-0.1).is_acceptable == is_acceptable


@pytest.mark.parametrize(("angle", "is_acceptable"), [(0.2, True), (0.6, False)])
def test_a_step_with_the_maratos_effect_is_taken_near_the_answer(angle, is_acceptable):
    # For 2(x² + y² − 1) − x on the unit circle, λ = −3/2, and the step raises f and c by sin².
    rise = np.sin(angle) ** 2
    judged = judge(rise, 0, rise, multiplier=-1.5, slope=-rise, curvature=rise)
    assert judged.is_acceptable == is_acceptable


@pytest.mark.parametrize(("length", "is_acceptable"), [(0.7, True), (2, False)])
def test_a_falling_objective_may_lead_off_a_circle_but_not_far(length, is_acceptable):
    ceiling = review(LINEAR, at(LINEAR, ceiling=INF)).now.ceiling
    judged = judge(-length, 0, length**2, ceiling=ceiling, slope=-length)
    assert judged.is_acceptable == is_acceptable


@pytest.mark.parametrize(("steps", "has_gained"), [(30, True), (300, False)])
def test_slow_progress_towards_feasibility_counts_and_a_crawl_does_not(steps, has_gained):
    assert judge(1, 0.5, 0.5 * (1 - 1 / steps)).progress.has_gained == has_gained


# The barrier.


def cold_start():
    """x₀ is on its bound, and x₁ has far to go."""
    problem = quadratic(slope=(1, -1), curvature=(0, 1), lower=(1, -INF), upper=(INF, INF))
    found = review(problem, at(problem, (1, 1)))
    assert found.jumps
    return problem, search_line(problem, found.next)[0]


def test_a_cold_start_is_kept_well_off_its_bound_but_within_its_length():
    _, now = cold_start()
    assert 0.15 < now.barrier < 1  # With a slope of 1, the central path is μ from the bound.


def test_a_start_is_pushed_only_a_little_off_its_bound_and_is_soon_near_the_central_path():
    problem, now = cold_start()
    assert now.position.unknowns[0] < 1.05
    for _ in range(2):
        now = search_line(problem, review(problem, now).next)[0]
        now = now._replace(progress=changed(now.progress, is_centred=False))  # So that μ stays.
    assert now.position.unknowns[0] - 1 == pytest.approx(now.barrier, rel=0.5)


@pytest.mark.parametrize(("distance", "is_centred"), [(0.06, True), (0.4, False)])
def test_a_point_need_only_be_roughly_on_the_central_path(distance, is_centred):
    now = at(LINEAR, (distance, 0), dual=(1, 0), barrier=0.01)  # The path is at 0.01.
    assert review(LINEAR, now).next.progress.is_centred == is_centred


@pytest.mark.parametrize(("step", "is_centred"), [(0.98, True), (0.6, False)])
def test_a_step_that_a_bound_cuts_short_does_not_centre(step, is_centred):
    assert judge(-1, slope=-1, step=step).progress.is_centred == is_centred


def lowered(barrier, ratio=INF, **fields):
    """Review a point of the central path, whose dual is `ratio` times its distance from x ≥ 1."""
    distance = barrier if ratio == INF else (barrier / ratio) ** 0.5
    dual = barrier / distance
    curvature = float(ratio < INF)
    problem = quadratic(
        slope=(dual - curvature * distance, 0), curvature=(curvature, 0), lower=(1, 0)
    )
    progress = {"is_centred": True}
    now = at(problem, (1 + distance, 0), (dual, 0), progress=progress, barrier=barrier, **fields)
    return review(problem, now)


def test_the_barrier_falls_quickly_but_no_bound_cuts_the_step_that_follows():
    barrier, falls = 0.3, []
    while barrier > 1e-8:
        found = lowered(barrier)
        assert found.next.search.step == 1
        falls.append(barrier / found.now.barrier)
        barrier = found.now.barrier
    assert len(falls) <= 7 and falls[0] < 10 < falls[-1]


def test_a_barrier_that_lets_steps_jam_is_raised_but_stays_below_what_is_left_to_gain():
    def barrier_after(step):
        search = {"step": step, "decrement": 0.01}
        return review(LINEAR, at(LINEAR, dual=(1, 0), search=search, barrier=1e-9)).now.barrier

    assert barrier_after(1) == 1e-9
    assert 0.01 / 30 < barrier_after(0.01) < 0.01 / 3


@pytest.mark.parametrize(("offset", "probes"), [(3e-3, True), (0.015, False)])
def test_negative_curvature_is_sought_only_if_steps_are_not_leaving_a_maximum(offset, probes):
    problem = quadratic(curvature=(-1, 0), lower=(0, 0), upper=(2, 0))
    now = at(problem, (1 + offset, 0), dual=(0.01, 0.01), barrier=0.01)
    assert review(problem, now).next.wants_curvature == probes


def test_the_active_set_is_tried_at_a_low_barrier_and_again_at_a_far_lower_one():
    first = cold_start()[1].switch_barrier
    assert not lowered(0.03, switch_barrier=first).jumps
    tried = lowered(5e-3, switch_barrier=first)
    assert tried.jumps and tried.next.search.target.unknowns[0] == 1
    soon = lowered(tried.now.barrier, switch_barrier=tried.next.switch_barrier)
    later = lowered(tried.now.barrier / 10, switch_barrier=tried.next.switch_barrier)
    assert not soon.jumps and later.jumps


@pytest.mark.parametrize(("ratio", "jumps"), [(0.25, True), (0.6, False), (1.8, False), (4, True)])
def test_the_barrier_stays_while_a_dual_and_its_distance_are_alike(ratio, jumps):
    assert lowered(1e-5, ratio, switch_barrier=1).jumps == jumps
    assert lowered(1e-9, ratio, switch_barrier=1).jumps


@pytest.mark.parametrize(("distance", "needs_barrier"), [(0.08, False), (0.4, True)])
def test_a_warm_start_needs_no_barrier_and_a_cold_one_does(distance, needs_barrier):
    problem = quadratic(slope=(-distance, 0), curvature=(1, 0), lower=(0, 0))
    assert (review(problem, at(problem)).next.barrier > 0) == needs_barrier


# Giving up on a phase.


def test_the_active_set_phase_outlasts_two_bad_steps_but_not_many():
    problem = quadratic(slope=(-0.01, 0), curvature=(1, 0), lower=(0, 0))
    now = at(problem, progress={"error": 0})
    assert 2 < reviews_until(lambda found: found.next.barrier > 0, problem, now) < 5


def test_a_run_that_makes_no_progress_starts_afresh_once_and_then_ends():
    problem = quadratic(slope=(-0.01, 0), curvature=(1, 0))
    now = at(problem, progress={"error": 0})
    steps = reviews_until(lambda found: found.jumps, problem, now)
    assert 3 < steps < 10
    stuck = review(problem, at(problem, progress={"error": 0, "setbacks": steps}))
    assert stuck.next.is_fresh and not stuck.has_given_up
    again = changed(now, restorations=stuck.next.restorations)
    assert reviews_until(lambda found: found.has_given_up, problem, again) == steps


@pytest.mark.parametrize(("sides", "conflict"), [((1.01, 1.02), False), ((1, 1.02), True)])
def test_constraints_conflict_only_if_a_step_cannot_do_much_for_them(sides, conflict):
    # Least squares leaves 1/√10 of the first pair's residual, and 1/√2 of the second's.
    problem = quadratic(curvature=(1, 0), rows=((1, 0), (1, 0)), sides=sides)
    found = review(problem, at(problem))
    assert found.seen.is_inconsistent == found.next.is_restoring == conflict


@pytest.mark.parametrize(("left", "goes_on"), [(0.3, True), (0.04, False)])
def test_a_restoration_gains_much_but_leaves_the_last_digits_to_newton(left, goes_on):
    problem = quadratic(rows=((1, 0), (0, 0)), sides=(1 + left, 0))
    assert review(problem, at(problem, is_restoring=True)).next.is_restoring == goes_on


def test_a_run_survives_a_few_failed_searches_at_every_barrier_but_not_hundreds():
    barriers, barrier = 0, 0.3
    while barrier > 1e-14:
        barriers, barrier = barriers + 1, lowered(barrier).now.barrier

    def has_given_up(failures):
        now = at(LINEAR, dual=(1, 0), barrier=0.1, failures=failures)
        return review(LINEAR, now, has_failed=True).has_given_up

    assert not has_given_up(3 * barriers) and has_given_up(100)


def test_a_run_may_lose_feasibility_several_times_but_not_for_ever():
    problem = quadratic(curvature=(1, 0), rows=((1, 0), (1, 0)), sides=(0, 2))
    found = review(problem, at(problem))
    while not found.has_given_up and found.next.restorations < 20:
        found = review(problem, at(problem, restorations=found.next.restorations))
    assert found.has_given_up and found.next.restorations > 5
