"""SciPy's spellings mean what they do there, or the error says what to write."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import distance

import jaxdescent as jd
from jaxdescent.options.options import Options
from jaxdescent.run import dispatch
from jaxdescent.tracing import cores

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KEY = np.zeros(2, np.uint32)


@pytest.fixture(autouse=True)
def without_solving(monkeypatch):
    """A call returns what it would have solved."""
    monkeypatch.setattr(dispatch, "solve_eagerly", lambda _, job, args, *__: (*job[:2], args))
    monkeypatch.setattr(dispatch, "sweep_eagerly", lambda *inputs: inputs[2:5])


def settings(options):
    return options._replace(function=None, stated_limits=None)


@pytest.mark.parametrize(
    ("scipys", "ours"),
    [
        ({"tol": 1e-3}, {"gtol": 1e-3}),
        ({"tol": 1e-3, "options": {"gtol": 1e-5, "norm": 2}}, {"gtol": 1e-5, "gtol_norm": 2}),
        ({"options": {"maxiter": 7, "maxfun": 9, "disp": False}}, {"maxiter": 7, "maxfev": 9}),
        ({"options": {"ftol": 1e-4, "xtol": 0.1}}, {"frtol": 5e-5, "fatol": 5e-5, "xatol": 0.1}),
        ({"options": {"return_all": True, "maxiter": None}, "hess": None}, {"history": True}),
        ({"method": "L-BFGS-B", "options": {"maxcor": 3}}, {"method": jd.LBFGS(memory=3)}),
        (
            {"method": "BFGS", "options": {"c2": 0.5}},
            {"method": jd.BFGS(line_search=jd.Wolfe(c2=0.5))},
        ),
        ({"method": "trust-exact"}, {"method": "newton"}),
    ],
)
def test_minimize(scipys, ours):
    found, wanted = (
        jd.minimize(distance, np.zeros(2), 1.0, **given)[0] for given in (scipys, ours)
    )
    assert (
        settings(found) == settings(wanted) != settings(jd.minimize(distance, np.zeros(2), 1.0)[0])
    )
    assert settings(Options.read(distance, **scipys)) == settings(Options.read(distance, **ours))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hess": abs}, "hess.*leave it out.*autodiff"),
        ({"options": {"eps": 1e-8}}, "'eps'.*leave it out"),
        ({"options": {"maxitr": 3}}, "'maxitr'.*maxiter"),
        ({"options": 3}, "dictionary"),
        ({"maxiter": 3, "options": {"maxiter": 4}}, "only one"),
        ({"method": "cg", "options": {"maxcor": 3}}, "L-BFGS-B"),
        ({"method": "Nelder-Mead"}, "leave method out"),
        ({"ftol": 1e-3}, r"options=\{'ftol'"),
        ({"tol": -1}, "tol must"),
    ],
)
def test_what_has_no_meaning_here_is_told_what_to_write(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.minimize(distance, np.zeros(2), 1.0, **options)


def value(options, x, args):
    return options.function.outputs(x, *map(np.asarray, args)).value


def test_a_value_of_one_element_is_a_number():
    assert_array_equal(value(*jd.minimize(lambda x: x**2, [3.0])), np.array(9.0), strict=True)


def test_least_squares():
    def scaled(x, a, b=100.0, *, c=0.0):
        return a * x + b + c

    def together(x, pair):
        return pair[0] * x + pair[1]

    assert value(*jd.least_squares(scaled, 1.0, [2.0, 3.0], kwargs={"c": 1.0})) == 18
    assert value(*jd.least_squares(together, 1.0, [2.0, 4.0])) == 18
    tolerances = {"ftol": 1e-9, "xtol": 1e-9, "gtol": None, "max_nfev": None}
    options = jd.least_squares(scaled, 1.0, 2.0, x_scale="jac", verbose=0, **tolerances)[0]
    assert settings(options) == settings(jd.least_squares(scaled, 1.0, 2.0, frtol=1e-9)[0])
    with pytest.raises(ValueError, match="x_scale"):
        jd.least_squares(scaled, 1.0, 2.0, x_scale=[0.0])


def test_basinhopping():
    local = {"method": "L-BFGS-B", "args": (2.0,), "tol": 1e-3}
    job, args, _ = jd.basinhopping(distance, np.ones((1, 3)), minimizer_kwargs=local, rng=1)
    assert (job.options.method, job.options.limits.gtol, args) == (jd.LBFGS(), 1e-3, (2.0,))
    keys = [jd.basinhopping(distance, np.ones((1, 3)), 1.0, seed=n)[0].outer.key for n in (1, 2)]
    assert job.outer.key == keys[0] != keys[1]


@pytest.mark.parametrize("wrap", [list, np.array])
def test_a_vector_is_one_walker_if_the_function_takes_it_whole(wrap):
    assert jd.basinhopping(distance, wrap([1.0, 1.0, 0.0]), 1.0, key=KEY)[2][0].shape == (1, 3)
    assert jd.basinhopping(jnp.cos, wrap([1.0, 1.0, 0.0]), key=KEY)[2][0].shape == (3,)


def test_a_dictionary_may_name_only_some_parameters():
    def total(x):
        return sum(jax.tree.leaves(x)).sum()

    x0 = {"a": np.ones(1), "b": [{"c": np.ones(1), "d": np.ones(1)}]}
    some = {"fixed": {"b": [{"d": True}]}, "bounds": ({"a": 0}, {}), "max_step": {"b": 2}}
    options = jd.minimize(total, x0, **some)[0]
    assert options.fixed == [None, None, True]
    assert options.bounds == ([0, None, None], [None] * 3) and options.max_step == [None, 2, 2]
    assert_allclose(
        jd.basinhopping(total, x0, key=KEY, stepsize={"a": 3})[0].outer.stepsize, [3, 0.5, 0.5]
    )
    with pytest.raises(ValueError, match=r"fixed names 'A'.*'a', 'b'"):
        jd.minimize(total, x0, fixed={"A": True})


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "300000 100000"}, 3),
        (
            "4:cpu,cpuacct:/docker/a",
            {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"},
            0.5,
        ),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, np.inf),
        ("", {}, np.inf),
    ],
)
def test_the_workers_keep_to_a_containers_quota(groups, files, expected, tmp_path, monkeypatch):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **texts}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert cores.quota(tmp_path) == expected
    monkeypatch.setattr(cores, "quota", lambda: expected)
    monkeypatch.setattr(cores.os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.usable_cores() == min(np.ceil(expected), 8)
