"""An executable and its input deck, as the run of a Simulation."""

import sys
import time

import numpy as np
import psutil
import pytest

import parlss

# It fails as its deck tells it to. Its mean is k[0] + 2 a.
SOLVER = """
import os, random, sys, time
deck = dict(line.rstrip().split(" ", 1) for line in open("deck.in"))
random.seed(int(deck["seed"]))
fate = random.randrange(30) if deck["flaky"] == "1" else 29
if fate == 0:
    os.abort()
if fate == 1:
    time.sleep(60)
level = float("nan") if fate == 2 else float(deck["first"]) + 2 * float(deck["a"])
open("out", "w").write(" ".join(str(random.gauss(level, 1)) for _ in range(int(deck["n"]))))
"""
DECK = (
    "a {{a}}\nfirst {{ k[0] }}\nall {{k}}\nseed {{seed}}\nn {{time}}\nflaky {{flaky}}\nc {{1,2}}\n"
)
PARAMS = {"a": 1.0, "k": [0.1, -2.0], "flaky": 0}


def read(directory):
    return {"x": np.loadtxt(directory / "out")}


@pytest.fixture
def run(tmp_path):
    (tmp_path / "deck.in").write_text(DECK)
    (tmp_path / "my solver.py").write_text(SOLVER)
    (tmp_path / "scratch").mkdir()
    inputs = [tmp_path / "deck.in", tmp_path / "my solver.py"]
    command = [sys.executable, "-S", "my solver.py"]
    return parlss.program(command, inputs, read, timeout=2, scratch=tmp_path / "scratch")


def test_only_numbers_are_filled_in_and_no_shell_sees_them(tmp_path):
    (tmp_path / "deck.in").write_text(DECK)
    (tmp_path / "mesh").write_bytes(b"\0{{a}}")
    script = tmp_path / "go.sh"
    script.write_text('#!/bin/sh\nprintf "%s|" "$@" {{a}}')
    script.chmod(0o755)

    def contents(directory):
        return [(directory / name).read_bytes() for name in ("deck.in", "mesh", "stdout")]

    inputs = [tmp_path / "deck.in", tmp_path / "mesh", script]
    run = parlss.program(["./go.sh", "$(false); {{seed}}"], inputs, contents)
    deck, mesh, said = run(PARAMS | {"a": 1 / 3}, 7, 2000.0)
    assert (
        deck == b"a 0.3333333333333333\nfirst 0.1\nall 0.1 -2\nseed 7\nn 2000\nflaky 0\nc {{1,2}}\n"
    )
    assert (mesh, said) == (b"\0{{a}}", b"$(false); 7|0.3333333333333333|")
    with pytest.raises(parlss.InputError, match="stands for no number"):
        run(PARAMS | {"a": "; rm x"}, 7, 2000)


def test_a_slope_leaves_no_directory_behind(run, tmp_path):
    result = parlss.sensitivity(parlss.Simulation(run, PARAMS, time=1000), wrt="a")
    assert result.sensitivity["x"]["a"] == pytest.approx(2)
    assert not result.warnings
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.long
def test_a_fit_ends_right_though_a_tenth_of_the_runs_crash_hang_or_give_nan(run, tmp_path):
    model = parlss.Simulation(run, PARAMS | {"flaky": 1}, time=200)
    fit = parlss.fit(model, {"x": 5.1}, noise=0.01, wrt="a")
    assert fit.converged
    assert fit.params["a"] == pytest.approx(2.5, abs=2 * fit.stderr["a"])
    kept = list((tmp_path / "scratch").iterdir())
    assert any(f"is kept as {folder}" in fit.warnings[-1] for folder in kept)
    assert all((folder / "deck.in").exists() for folder in kept)


def test_a_time_out_ends_the_program_and_its_children(tmp_path):
    script = "sleep 60 & echo $! > child; (sleep 60 & echo $! > orphan); wait"
    run = parlss.program(["sh", "-c", script], [], read, timeout=0.5, scratch=tmp_path)
    with pytest.raises(parlss.ComputationError, match=r"timed out after 0\.5 s; its directory"):
        run({}, 1)
    time.sleep(0.2)
    (folder,) = tmp_path.iterdir()
    for name in ("child", "orphan"):
        number = int((folder / name).read_text())
        assert not psutil.pid_exists(number) or psutil.Process(number).status() == "zombie"


def test_mistakes_are_refused_before_any_launch(run, tmp_path):
    with pytest.raises(parlss.InputError, match="unknown placeholder 'a'"):
        parlss.Simulation(run, {"alpha": 1.0, "k": [1, 2], "flaky": 0})
    with pytest.raises(parlss.InputError, match="rename the parameter 'seed'"):
        parlss.Simulation(run, PARAMS | {"seed": 1})
    with pytest.raises(parlss.InputError, match="cannot read the input"):
        parlss.program(["sh"], [tmp_path / "absent"], read)
    with pytest.raises(parlss.InputError, match="must be a list"):
        parlss.program("sh run.sh", [], read)


def test_a_parameter_that_the_deck_lacks_draws_a_warning(run):
    model = parlss.Simulation(run, PARAMS | {"b": 1.0}, time=100)
    assert "nothing reads the parameter b" in parlss.sensitivity(model, wrt="b").warnings[0]


def test_a_checkpoint_knows_the_deck(run, tmp_path):
    options = {"wrt": "a", "runs": 6, "checkpoint": tmp_path / "saved"}
    parlss.sensitivity(parlss.Simulation(run, PARAMS, time=100), **options)
    (tmp_path / "my solver.py").write_text(SOLVER.replace("2 *", "3 *"))
    with pytest.raises(parlss.InputError, match="is of another run"):
        parlss.sensitivity(parlss.Simulation(run, PARAMS, time=100), **options)
