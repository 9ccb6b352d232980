"""The examples run, and do what they say."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.thorough

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_ridge_penalty():
    example = runpy.run_path(str(EXAMPLES / "ridge_penalty.py"))
    error, tuned = example["closed_form_error"], example["tuned"]
    assert_allclose(example["slope"], (error(1e-5) - error(-1e-5)) / 2e-5, rtol=1e-6)
    assert tuned.success
    assert_allclose(tuned.fun, error(tuned.x), rtol=1e-7)
    assert tuned.fun <= min(map(error, np.linspace(-6, 2, 17)))


def test_adam_then_lbfgs():
    example = runpy.run_path(str(EXAMPLES / "adam_then_lbfgs.py"))
    assert example["rough"].fun < example["loss"](example["model"], *example["data"]) / 10
    assert example["polished"].fun < min(example["rough"].fun / 100, 1e-5)


def test_lifetime_image():
    example = runpy.run_path(str(EXAMPLES / "lifetime_image.py"))
    fits, is_lit = example["fits"], example["is_lit"]
    assert (fits.result.success == is_lit).all()
    scores = ((fits[0][..., 1] - example["lifetime"]) / fits.stderr[..., 1])[is_lit]
    assert_allclose(scores.std(), 1, atol=0.1)
    assert_allclose((fits[0][..., 1] / example["lifetime"])[is_lit].mean(), 1, atol=0.01)
    assert_allclose(example["is_covered"][is_lit].mean(), 0.683, atol=0.03)


def test_reaching_arm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "reaching_arm.py"))
    results, targets = example["results"], example["targets"]
    distances, success = np.linalg.norm(targets, axis=1), np.asarray(results.success)
    assert success[distances < 4.99].mean() > 0.99
    assert not success[distances > 5].any()
    hands = np.exp(1j * np.cumsum(np.asarray(results.x)[success], axis=1)).sum(axis=1)
    assert_allclose(hands, targets[success] @ [1, 1j], atol=1e-9)
    assert (tmp_path / "reaching_arm.png").exists()


def test_swing_up(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "swing_up.py"))
    assert example["results"].success.all()
    assert np.median(example["results"].nit) < example["results"].nit[0]
    assert_allclose(example["states"][-1], example["UPRIGHT"], atol=0.2)
    assert np.max(abs(example["forces"])) <= example["STRONGEST"]
    assert (tmp_path / "swing_up.png").exists()
