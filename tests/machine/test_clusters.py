"""Clusters of atoms have steep walls and flat plateaus, which mislead measures of curvature."""

import jax
import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent import problems


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("atoms", [7, 13])
def test_atoms_that_start_too_close_do_not_blow_their_cluster_apart(atoms, dtype):
    cluster = problems.lennard_jones(atoms)
    starts = np.random.default_rng(0).uniform(cluster.lower, cluster.upper, (64, 3 * atoms))
    with jax.enable_x64(dtype == np.float64):
        results = jd.multistart(cluster.fun, starts.astype(dtype), lanes=1).results
    places = np.reshape(results.x, (64, atoms, 3))
    is_whole = np.ptp(places, axis=1).max(axis=1) < 5
    assert np.mean(is_whole) > 0.9
    assert np.all(np.asarray(results.success)[is_whole])


def test_a_large_cluster_in_metres_holds_together():
    cluster = problems.lennard_jones(13)
    starts = 3.4e-10 * np.random.default_rng(0).uniform(cluster.lower, cluster.upper, (32, 39))
    results = jd.multistart(lambda x: cluster.fun(x / 3.4e-10), starts, lanes=1).results
    assert np.median(results.fun) < -37  # A cluster that has lost an atom is above -38.


@pytest.mark.parametrize(("unit", "gtol"), [(1, 1e-6), (3.4e-10, None)])
def test_a_probe_that_breaks_a_cluster_up_is_not_taken_for_noise(unit, gtol):
    cluster = problems.lennard_jones(7)
    starts = np.random.default_rng(1).uniform(cluster.lower, cluster.upper, (128, 21))
    options = {"gtol": gtol, "lanes": 1, "history": "values", "maxiter": 400}
    with jax.enable_x64(False):
        starts = np.float32(unit * starts)
        results = jd.multistart(lambda x: cluster.fun(x / unit), starts, **options).results
    assert np.max(results.fun - np.min(results.history.fun, axis=1)) < 1e-3


def test_a_large_cluster_far_from_the_origin_is_not_broken_up_at_its_minimum():
    cluster = problems.lennard_jones(13)
    starts = np.random.default_rng(0).uniform(cluster.lower, cluster.upper, (128, 39))
    options = {"lanes": 1, "history": "values", "maxiter": 400}
    with jax.enable_x64(False):
        near, far = (
            jax.device_get(jd.multistart(cluster.fun, np.float32(starts + at), **options).results)
            for at in (30, 300)
        )
    assert np.mean(near.success) > 0.95
    assert np.max(np.diff([near.history.fun, far.history.fun])) < 1e-2
