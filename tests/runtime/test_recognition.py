"""No checkpoint takes one model for another, and none forgets its own when the tracer changes."""

import json
import shutil

import numpy as np
import pytest
from commands import ROOT
from released_models import (
    THIRD_RUNS,
    TRACED_ANEW,
    X2,
    diffusing,
    flow,
    gated,
    gated_chaos,
    gated_lorenz,
    in_jax,
    settling,
)
from scipy.special import expit
from systems import assert_same, warns

import parlss
from parlss.shadowing.schemes import shooting

FIXTURES = ROOT / "tests/fixtures"


def stored(path, tmp_path):
    """A copy of a release's checkpoint, and the answer that the release gave."""
    answers = json.loads((FIXTURES / path).with_name("answers.json").read_text())
    return shutil.copytree(FIXTURES / path, tmp_path / "c"), answers[path.partition("/")[2]]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", TRACED_ANEW)
def test_a_model_that_is_now_traced_otherwise_resumes(name, tmp_path):
    model, options, _ = TRACED_ANEW[name]
    folder, expected = stored(f"traced-anew/{name}", tmp_path)
    result = parlss.sensitivity(model, checkpoint=folder, check=False, **options)
    assert_same(result.sensitivity, expected, 1e-9 if "finished" in name else 1e-5)
    assert not warns(result, "checkpoint")


def test_recognised_tangents_are_used_and_are_not_audited_twice(tmp_path, monkeypatch):
    blocks = []

    def counted(dynamics, states, *more, tangents=shooting.scaled_tangents):
        blocks.append(len(states) - 1)
        return tangents(dynamics, states, *more)

    monkeypatch.setattr(shooting, "scaled_tangents", counted)
    folder = shutil.copytree(FIXTURES / "released-2/library-forms", tmp_path / "c")
    parlss.sensitivity(flow(gated, 0.02), block=25, checkpoint=folder, check=False)
    assert sum(blocks) == 200 + 4  # of 300
    parlss.sensitivity(flow(gated, 0.02), block=25, checkpoint=folder, check=False)
    assert sum(blocks) == 200 + 4


def named(name, f):
    f.__name__ = name
    return f


def with_mu_written_in(u, p):
    """It has the trajectory of `gated`, and not its derivative."""
    coupling = np.array([[1 + u[0] ** 2, 0.1], [0.2, p.mu]])
    return [u[1], expit(1.0) * np.linalg.det(coupling) * (1 - u[0] ** 2) * u[1] - u[0]]


def slower(f):
    return named(f.__name__, lambda u, p: 0.99 * np.array(f(u, p)))


def with_other_objective():
    objectives = dict.fromkeys(X2, lambda u, p: u[0] ** 2 + 0.01)
    return parlss.Model(gated, [2, 0], {"mu": 1}, objectives, 0.02, time=150, spinup=30)


SAME_STATES = flow(named("gated", with_mu_written_in), 0.02)
OTHERS = {
    "states": ("released-2/library-forms", flow(slower(gated), 0.02), {"block": 25}),
    "tangents": ("released-2/library-forms", SAME_STATES, {"block": 25}),
    "objective": ("released-3/shooting", with_other_objective(), THIRD_RUNS["shooting"][1]),
    "finished": ("traced-anew/2-gated-finished", SAME_STATES, {"trajectories": 2}),
    "once in Python": (
        "traced-anew/2-filter",
        settling(slower(diffusing)),
        {"time": 40, "block": 4},
    ),
}


@pytest.mark.parametrize("case", OTHERS)
def test_an_older_checkpoint_refuses_another_model_and_stays_as_it_is(case, tmp_path):
    path, model, options = OTHERS[case]
    folder = shutil.copytree(FIXTURES / path, tmp_path / "c")
    before = contents(folder)
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        parlss.sensitivity(model, checkpoint=folder, **options)
    assert contents(folder) == before


def test_work_that_chaos_keeps_from_being_recognised_is_done_again_and_kept(tmp_path):
    folder, earlier = stored("traced-anew/2-chaos-finished", tmp_path)
    before = contents(folder)
    model = gated_chaos(named("gated_lorenz", lambda u, p: np.add(gated_lorenz(u, p), 1e-3)))
    options = TRACED_ANEW["2-chaos-finished"][1] | {"check": False}
    result = parlss.sensitivity(model, checkpoint=folder, **options)
    assert result.sensitivity == parlss.sensitivity(model, **options).sensitivity != earlier
    assert warns(result, "done again") and contents(folder).items() >= before.items()


def tank(settings):
    """Its source and its first steps are the same, whatever the settings."""

    def step(u, p, n, t):
        history = np.empty(n)
        for i in range(n):
            inflow = 1 + settings["gain"] * (p.a - 1) + settings["late"] * (t + i > 150)
            u = 0.9 * u + 0.1 * inflow - settings["spill"] * (u > 0.999)
            history[i] = u[0]
        return u, history

    return parlss.Stepper(step, [0.1], {"a": 1.0}, ["x"], time=300, spinup=100, discrete=True)


@pytest.mark.parametrize("response", ["shadowing", "auto"])
@pytest.mark.parametrize("change", ["gain", "late", "spill"])
def test_a_black_box_whose_globals_have_changed_is_refused(change, response, tmp_path):
    settings = {"gain": 1.0, "late": 0.0, "spill": 0.0}
    options = {"checkpoint": tmp_path, "response": response}
    first = parlss.sensitivity(tank(settings), **options)
    assert parlss.sensitivity(tank(settings), **options).sensitivity == first.sensitivity
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        parlss.sensitivity(tank(settings | {change: settings[change] + 0.01}), **options)


def test_a_later_release_knows_a_model_by_its_witness(tmp_path, monkeypatch):
    def model(f):
        return gated_chaos(named("f", f))

    options = {"time": 50, "checkpoint": tmp_path, "check": False}
    first = parlss.sensitivity(model(lambda u, p: gated_lorenz(u, p)), **options)
    rounded_otherwise = model(lambda u, p: np.array(gated_lorenz(u, p)) * 3 / 3)
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        parlss.sensitivity(rounded_otherwise, **options)
    monkeypatch.setattr("parlss.studies.checkpoints.opening.__version__", "99")
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        parlss.sensitivity(model(lambda u, p: np.add(gated_lorenz(u, p), p.rho - 28)), **options)
    assert parlss.sensitivity(rounded_otherwise, **options).sensitivity == first.sensitivity


@pytest.mark.jax
@pytest.mark.parametrize("name", ["jax", "jax-finished"])
def test_an_older_checkpoint_of_jax_tells_a_large_constant(name, tmp_path):
    folder, expected = stored(f"released-3/{name}", tmp_path)
    options = {"checkpoint": folder, "check": False, "block": 4 if name == "jax" else None}
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        parlss.sensitivity(in_jax(2.0), **options)
    result = parlss.sensitivity(in_jax(1.0), **options)
    assert_same(result.sensitivity, expected, 1e-9)
    assert not result.warnings
