"""`minimize`, against sweeps and exact answers."""

import numpy as np
import pytest
from commands import ROOT, answer

import parlss

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")


def lorenz(u, p):
    x, y, z = u
    return [10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z]


OBJECTIVES = {"z": lambda u, p: u[2], "off": lambda u, p: (u[2] - 35) ** 2}
LORENZ = parlss.Model(lorenz, [1, 1, 20], {"rho": 28}, OBJECTIVES, 0.01)


def lowest(values, means):
    """Of a parabola through them."""
    a, b, _ = np.polyfit(values, means, 2)
    return -b / (2 * a)


def test_on_a_limit_cycle_it_finds_the_optimum_of_a_fine_sweep():
    def van_der_pol(u, p):
        return [u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]]

    objectives = {"J": lambda u, p: (u[1] ** 4 - 20 * p.mu) / 10}
    model = parlss.Model(van_der_pol, [2, 0], {"mu": 1.0}, objectives, 0.01, time=1000)
    found = parlss.minimize(model, "J")
    values = found.params["mu"] + np.linspace(-0.01, 0.01, 5)
    swept = parlss.sweep(model, "mu", values, check=False)
    assert found.converged and found.params["mu"] > 2
    assert found.params["mu"] == pytest.approx(lowest(values, swept.mean["J"]), rel=3e-3)


def test_in_chaos_it_finds_the_optimum_of_a_fine_sweep():
    found = parlss.minimize(LORENZ, "off")
    values = np.linspace(35, 41, 7)
    swept = parlss.sweep(LORENZ, "rho", values, time=10_000, check=False, objective="off")
    assert found.converged and found.decrease > 10 * found.decrease_stderr
    assert found.params["rho"] == pytest.approx(lowest(values, swept.mean["off"]), abs=0.4)


def test_it_stops_at_a_bound_and_crosses_to_another_regime_only_in_the_end():
    assert parlss.minimize(LORENZ, "z", bounds={"rho": (26, None)}).params["rho"] == 26
    found = parlss.minimize(LORENZ, "z", bounds={"rho": (10, None)})
    assert found.params["rho"] == 10 and "comes to rest" in found.warnings[0]
    assert any(row["obstacle"] == "the motion dies out" for row in found.history)


def test_it_claims_no_decrease_that_fresh_runs_do_not_show():
    model = parlss.Model(lorenz, [1, 1, 20], {"rho": 28}, {"x": lambda u, p: u[0]}, 0.01)
    found = parlss.minimize(model, "x", bounds={"rho": (27, 29)}, budget=1)
    assert found.params == {"rho": 28} and found.decrease == 0
    assert "confirms no decrease" in found.warnings[-1]


@pytest.mark.parametrize("count", [12, 1200])
def test_a_quadratic_penalty_gives_the_exact_forcing(count):
    """The mean is a · x, and the cost (a · x − 5)² + |x|² is least along a."""
    a = np.cos(np.arange(count)) / np.sqrt(count)
    derived = {"cost": lambda mean, p: (mean["u"] - 5) ** 2 + p.x @ p.x}
    params, objectives = {"x": np.zeros(count)}, {"u": lambda u, p: u}
    model = parlss.Model(lambda u, p: a @ p.x - u, 0.0, params, objectives, 0.1, derived=derived)
    found = parlss.minimize(model, "cost")
    assert found.converged and found.params["x"] == pytest.approx(5 * a / (1 + a @ a), abs=1e-3)
    assert found.history[-1]["route"] == ("shadowing" if count > 100 else "brute force")


def test_an_array_has_no_least_value():
    model = parlss.Model(lorenz, [1, 1, 20], {"rho": 28}, {"u": lambda u, p: u}, 0.01)
    with pytest.raises(parlss.InputError, match="is an array"):
        parlss.minimize(model, "u")


@pytest.mark.long
def test_the_command_lowers_the_energy_of_kuramoto_sivashinsky(tmp_path):
    words = "minimize", ROOT / "examples/ks_forcing.py", "cost", "--tolerance", 0.5
    found = answer(*words, "--plot", tmp_path / "a.svg", "--output", tmp_path / "a.h5")
    assert found["decrease"] > 0.05 and found["mean"]["energy"] < found["mean"]["cost"] < 0.91
    assert parlss.load(tmp_path / "a.h5").params["f"].tolist() == found["params"]["f"]
