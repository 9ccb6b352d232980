"""A checkpoint tells the user's code from any other, whatever the machine does with it."""

import importlib.metadata

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdescent as jd
from jaxdescent.machine.machine import Machine
from jaxdescent.run import eager

STARTS = np.array([[1.0, 2.0], [3.0, 4.0]])


class Accepted(Exception):
    """The checkpoint has been begun or checked, and the solving would come next."""


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Open one checkpoint for a sweep with the given options, and compile no solver."""

    def stop(sweep, workers):
        sweep.tables.load()
        raise Accepted

    def check(fun=bowl, **options):
        call = jd.basinhopping if "key" in options else jd.multistart
        with pytest.raises(Accepted):
            call(fun, STARTS, 0.5, checkpoint=tmp_path, **options)

    monkeypatch.setattr(eager._EagerSweep, "run", stop)
    return check


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def objective(edge):
    """Its values at the starts are the same for any `edge` below them."""
    return {"fun": lambda x, centre: bowl(jnp.maximum(x, edge), centre)}


def own_method(reads_s):
    class Own(jd.Method):
        line_search: jd.LineSearch = jd.Armijo()

        def direction(self, memory, iterate, objective):
            return (iterate.s if reads_s else iterate.y) - iterate.grad, memory

    return {"method": Own()}


def own_search(divisor):
    class Own(jd.LineSearch):
        def judge(self, state, line, trial):
            return jd.Verdict(trial.decreases(line, 1e-4), False, trial.step / divisor)

    return {"method": jd.BFGS(line_search=Own())}


def own_newton(radius):
    class Own(jd.Newton):
        def first_radius(self, scales, iterate):
            return jnp.full_like(iterate.value, radius)

    return {"method": Own()}


def take_step(size):
    return {"key": jax.random.key(0), "take_step": lambda key, x: x + size}


@pytest.mark.parametrize(
    ("options", "one", "other"),
    [
        (objective, 0.0, -1.0),
        (own_method, True, False),
        (own_search, 2, 3),
        (own_newton, 1, 2),
        (take_step, 1.0, 2.0),
        (lambda rate: {"method": optax.sgd(rate)}, 0.1, 0.2),
        (lambda size: {"method": jd.BFGS(preconditioner=lambda g: size * g)}, 2, 3),
        (lambda size: {"method": jd.ConjugateGradient(lambda g, h, d: size * g @ d)}, 2, 3),
        (lambda history: {"history": history, "maxiter": 5}, True, "values"),
        (lambda bounds: {"bounds": bounds}, (None, 2.5), (2.5, None)),
    ],
    ids="objective method search subclass take_step optax preconditioner beta history side".split(),
)
def test_the_same_code_made_afresh_is_accepted_and_other_code_is_not(options, one, other, check):
    check(**options(one))
    check(**options(one))
    with pytest.raises(ValueError, match="is of a sweep with another"):
        check(**options(other))


@pytest.mark.parametrize("options", [{}, own_method(True), take_step(1.0)])
def test_another_machine_is_not_another_objective(options, check, monkeypatch):
    check(**options)
    monkeypatch.delattr(Machine, "init")
    monkeypatch.delattr(Machine, "advance")
    check(**options)


def test_a_checkout_that_is_not_installed_names_its_own_release(check, tmp_path, monkeypatch):
    def not_installed(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "distribution", not_installed)
    check()
    assert f"jaxdescent {jd.__version__}".encode() in (tmp_path / "sweep.checkpoint").read_bytes()
