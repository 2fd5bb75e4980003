"""Spectral states, continuous symmetries, passive fields, and a default that would not fit."""

import numpy as np
import pytest
from benchmarks.timing import stirred_field

import parlss
from parlss.shadowing import setup

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")
POINTS, DT = 72, 0.1
K = np.arange(POINTS // 2 + 1) * 2 * np.pi / 45
KEPT = np.arange(len(K)) < POINTS / 3
START = np.fft.rfft(np.sin(np.arange(POINTS) ** 2)) * KEPT * (K > 0)


def step(w, p):
    """Kuramoto–Sivashinsky in a periodic box, which `speed` only carries along."""

    def advection(w):
        return -0.5j * K * KEPT * np.fft.rfft(np.fft.irfft(w) ** 2)

    half = np.exp(DT / 2 * (p.a * K**2 - K**4 - (K == 0) - 1j * p.speed * K))
    return half * (half * w + DT * advection(half * (w + DT / 2 * advection(w))))


def periodic(in_coefficients):
    forth, back = (np.asarray, np.asarray) if in_coefficients else (np.fft.rfft, np.fft.irfft)
    objectives = {"E": lambda u, p: np.mean(np.fft.irfft(forth(u)) ** 2)}
    params = {"a": 1.0, "speed": 0.2}
    return parlss.Model(
        lambda u, p: back(step(forth(u), p)), back(START), params, objectives, DT, own_step=True
    )


@pytest.mark.long
def test_the_coefficients_give_the_grids_answer_and_a_drift_changes_nothing():
    options = {"time": 4000, "spinup": 200, "scheme": "subspace", "check": False}
    grid, spectral = (parlss.sensitivity(periodic(x), **options) for x in (False, True))
    gap = grid.sensitivity["E"]["a"] - spectral.sensitivity["E"]["a"]
    assert abs(gap) < 3 * np.hypot(grid.stderr["E"]["a"], spectral.stderr["E"]["a"])
    assert abs(gap) < 0.25 * abs(grid.sensitivity["E"]["a"])
    assert spectral.options["block"] > 4  # rounding, if taken for motion, makes it one step
    for result in (grid, spectral):
        assert result.trust["E"] == {"a": "partial", "speed": "partial"}
        assert result.stderr["E"]["a"] < 0.2 * result.sensitivity["E"]["a"]
        assert abs(result.sensitivity["E"]["speed"]) < 3 * result.stderr["E"]["speed"] < 2


@pytest.mark.long
def test_a_passive_field_leaves_the_full_response_sharp():
    result = parlss.sensitivity(stirred_field(260), time=1500, scheme="subspace", response="full")
    assert (
        result.trust["z"]["sigma"] != "unreliable" and result.unstable_stderr["z"]["sigma"] < 0.01
    )
    assert result.sensitivity["z"]["sigma"] == pytest.approx(0.147, abs=0.01)


def test_a_parameter_of_a_passive_field_leaves_the_chaos_alone():
    def f(u, p):
        (x, y, z), heat = u[:3], u[3:]
        field = np.roll(heat, 1) + np.roll(heat, -1) - (2 + p.loss) * heat + z + 1000
        return np.concatenate([[10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], field])

    objectives = {"heat": lambda u, p: u[3:].mean(), "z": lambda u, p: u[2]}
    u0 = np.r_[1, 1, 20, np.sin(np.arange(520))]
    model = parlss.Model(f, u0, {"loss": 2.0}, objectives, 0.02, spinup=30)
    result = parlss.sensitivity(model, time=300, scheme="subspace", response="full", check=False)
    assert result.sensitivity["heat"]["loss"] == pytest.approx(-result.mean["heat"] / 2, rel=1e-3)
    assert abs(result.sensitivity["z"]["loss"]) < 1e-3


def test_a_default_that_would_not_fit_gives_way_and_says_so(monkeypatch):
    monkeypatch.setattr(setup, "free_memory", lambda team: 1e8)
    result = parlss.sensitivity(stirred_field(260), time=100, check=False)
    assert (
        result.options["scheme"] == "subspace" and "--scheme auto took over" in result.warnings[0]
    )
    with pytest.raises(parlss.InputError, match="GB of memory"):
        parlss.sensitivity(stirred_field(260), time=100, scheme="shooting")
