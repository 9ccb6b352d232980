"""The command line, called in this process."""

import json
import re
import runpy
import sys

import numpy as np
import pytest

import jaxdescent as jd
from jaxdescent.cli import main
from jaxdescent.cli.arguments import read_arguments
from jaxdescent.run.xla.pacing import Pace


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(
        "print('loading')\ndef loss(x):\n    return ((x - 3) ** 2).sum()\n"
    )
    (tmp_path / "broken.py").write_text("raise RuntimeError('first\\nsecond')\n")
    (tmp_path / "script.py").write_text("raise SystemExit\n")
    (tmp_path / "pair.py").write_text("loss = lambda x: x[0] ** 2 + x[1] ** 2\n")
    (tmp_path / "numpy_model.py").write_text("import numpy\nloss = lambda x: numpy.sin(x)[0]\n")
    return lambda line: (main(line.split()), *capsys.readouterr())


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_solve_a_file_with_negative_numbers_and_bounds_in_float32(run):
    status, out, _ = run(
        "solve model.py:loss --x0 -1e-1 -.5 --bounds -inf,-1 0.1,5 --float32 --json"
    )
    assert status == 0
    np.testing.assert_allclose(strict_json(out)["x"], [0.1, 3], rtol=1e-5)
    assert strict_json(out)["x"][0] == float(np.float32(0.1))


def test_a_failed_solve_exits_with_1_and_its_json_stays_strict(run):
    status, out, err = run("solve rosenbrock --x0 nan --json")
    record = strict_json(out)
    assert (status, record["status"], record["x"]) == (1, "NON_FINITE", [None, None])
    assert err.count("\n") == 1


def test_solve_prints_a_summary(run):
    status, out, err = run("solve rosenbrock")
    assert (status, err) == (0, "")
    assert "CONVERGED" in out and "[1. 1.]" in out


@pytest.mark.thorough
def test_sweep_finds_the_four_minima_and_plots(run, tmp_path):
    status, out, _ = run("sweep himmelblau --starts 512 --json --plot out.svg")
    record = strict_json(out)
    assert (status, record["distinct_minima"], record["converged"]) == (0, 4, 512)
    assert any(np.allclose(minimum["x"], [3, 2]) for minimum in record["minima"])
    assert "<svg" in (tmp_path / "out.svg").read_text()
    assert run("sweep himmelblau --starts 512 --maxiter 1")[0] == 1


def test_no_arguments_is_the_cluster_sweep(run):
    arguments = read_arguments([])
    assert (arguments.command, arguments.problem) == ("sweep", "lennard-jones")
    assert (arguments.starts, arguments.size, arguments.float32) == (2048, None, False)
    status, out, _ = run("--starts 128")
    assert status == 0
    assert "best energy   -44.326801" in out
    assert int(re.search(r"converged +(\d+) of 128 starts", out)[1]) > 0.97 * 128
    assert "compile time" in out and "run time" in out


@pytest.mark.thorough
def test_compare_shows_steepest_descent_zigzagging(run, tmp_path):
    status, out, _ = run("compare --json --plot out.png")
    runs = strict_json(out)["runs"]
    assert status == 0
    assert [entry["method"] for entry in runs][2:4] == ["steepest-linf", "fletcher-reeves"]
    assert min(entry["nit"] for entry in runs[:3]) > 3 * max(entry["nit"] for entry in runs[3:])
    for entry in runs:
        x, y = entry["x"]
        assert np.hypot(2 * (x - 1) + 8 * x * (x * x - y), 4 * (y - x * x)) <= 1e-4
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_ctrl_c_prints_the_result_so_far(run, monkeypatch):
    def interrupt(self, passes):
        raise KeyboardInterrupt

    monkeypatch.setattr(Pace, "begin", lambda self: np.int32(3))
    monkeypatch.setattr(Pace, "end", interrupt)
    status, out, err = run("solve rosenbrock --json")
    record = strict_json(out)
    assert (status, record["interrupted"], record["status"]) == (130, True, "RUNNING")
    assert "interrupted" in err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("polish", "invalid choice"),
        ("solve", "PROBLEM"),
        ("solve banana", "himmelblau"),
        ("solve valley --method simplex", "lbfgs"),
        ("solve valley --method newton --line-search exact", "trust region"),
        ("solve valley --x0 1 2 3", "--x0"),
        ("solve pair.py:loss --size 1", "reads index 1"),
        ("solve valley --x0 one", "--x0"),
        ("solve valley --size 3", "--size"),
        ("solve extended-rosenbrock --size 3", "even"),
        ("solve valley --gtol -1e-3", "gtol"),
        ("solve valley --bounds 1 0", "bound"),
        ("solve valley --line-search exact", "--method"),
        ("solve valley --plot nowhere/out.png", "folder"),
        ("solve valley --plot out.doc", ".png"),
        ("solve absent.py:loss --size 1", "no such"),
        ("solve model.py:cost --size 1", "no function"),
        ("solve model.py:loss", "--x0 or --size"),
        ("solve broken.py:loss --size 1", "RuntimeError: first"),
        ("solve script.py:loss --size 1", "exits on import"),
        ("solve numpy_model.py:loss --size 2", "jax.numpy"),
        ("sweep model.py:loss --size 1", "--box"),
        ("sweep model.py:loss --size 1 --bounds 0 inf", "--box"),
        ("sweep valley --starts -4", "--starts"),
    ],
)
def test_an_error_is_one_line(run, line, words):
    status, _, err = run(line)
    assert status == 2
    assert err.startswith("jaxdescent: error:") and err.count("\n") == 1
    assert words in err


@pytest.mark.parametrize(
    ("line", "words"),
    [("--help", "examples"), ("sweep --help", "--starts"), ("--version", jd.__version__)],
)
def test_the_module_runs_and_explains_itself(line, words, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["jaxdescent", *line.split()])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("jaxdescent", run_name="__main__")
    assert words in capsys.readouterr().out


def test_json_is_printed_after_a_ctrl_c_that_comes_before_any_result(run, tmp_path):
    (tmp_path / "slow.py").write_text("raise KeyboardInterrupt\n")
    status, out, _ = run("solve slow.py:loss --size 2 --json")
    assert (status, strict_json(out)) == (130, {"problem": "slow.py:loss", "interrupted": True})


def test_budgets_and_lanes_reach_the_sweep(run):
    line = "sweep rosenbrock --starts 4 --lanes 2 --gtol 1e-9 --frtol 1e-9 --maxfev 3 --json"
    assert strict_json(run(line)[1])["statuses"] == {"MAXFEV": 4}


def test_hop_finds_the_lowest_minimum_and_goes_on_from_its_checkpoint(run):
    line = "hop rastrigin --starts 8 --gtol 1e-6 --target 0.1 --checkpoint walk --json"
    (status, first, _), (_, second, _) = run(line), run(line)
    assert status == 0
    assert strict_json(first)["best"]["fun"] < 1e-9
    assert strict_json(first)["minima"] == strict_json(second)["minima"]
    status, _, err = run(f"{line} --seed 1")
    assert status == 2 and "other starts" in err
