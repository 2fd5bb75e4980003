"""The examples, and the README's code, give the answers that they promise."""

import re
import runpy
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import forced_oscillator
import ks_semi_implicit
import numpy as np
import pytest
import solenoid
from commands import ROOT, answer
from scipy.stats import norm

import parlss


def test_the_readme_example(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], {})
    value, error = re.search(r"drho +(\S+) ± (\S+) +complete", capsys.readouterr().out).groups()
    assert float(value) == pytest.approx(1.0027, abs=3 * float(error))


@pytest.mark.parametrize("scheme", ["shooting", "subspace"])
def test_the_forced_oscillator_matches_its_analytic_derivative(scheme):
    params = forced_oscillator.model.params
    result = parlss.sensitivity(forced_oscillator.model, scheme=scheme)
    for name, value in params.items():
        exact = forced_oscillator.exact_mean(**params | {name: value + 1e-20j}).imag / 1e-20
        assert result.sensitivity["x2"][name] == pytest.approx(exact, abs=1e-4)
        assert not result.eta[name].any()
    assert not result.warnings


def test_the_shift_test_holds_on_the_solenoid():
    result = parlss.sensitivity(solenoid.model)
    assert result.sensitivity["z"]["lift"] == pytest.approx(1, abs=1e-3) and not result.warnings


@pytest.mark.parametrize("file", ["solenoid.py", "forced_oscillator.py"])
@pytest.mark.long
def test_every_command_takes_a_map_and_a_forced_system(file):
    model, name = (ROOT / "examples" / file, "--time", 2000), "s" if "sol" in file else "k"
    verified = answer("verify", *model, "--wrt", name, "--trajectories", 1, "--brute-time", 1e5)
    assert all(row[name] for row in verified["agrees"].values())
    assert answer("lyapunov", *model)["unstable"] == (file == "solenoid.py")
    assert answer("sweep", *model, "--vary", f"{name}=1.2,1.4")["values"] == [1.2, 1.4]


@pytest.mark.long
def test_kuramoto_sivashinsky_on_511_points():
    result = parlss.sensitivity(ks_semi_implicit.model, time=500)
    assert result.sensitivity["mean"]["c"] == pytest.approx(-1, abs=0.05)


def test_the_external_program_in_c(tmp_path):
    folder = shutil.copytree(ROOT / "examples/external", tmp_path / "a folder; with $igns")
    subprocess.run(["cc", "-O2", "lorenz.c", "-o", "lorenz"], cwd=folder, check=True)
    found = answer(
        "solve", folder / "model.py", "--wrt", "rho", "--time", 40, "--block", 50, ranks=2
    )
    assert found["sensitivity"]["z"]["rho"] == pytest.approx(1.017, abs=0.015)


@pytest.mark.long
def test_lammps_gives_its_heat_capacity_and_its_potential():
    assert shutil.which("lmp"), "install LAMMPS, as .ci/run does"
    liquid = runpy.run_path(ROOT / "examples/lammps/liquid.py")
    model = liquid["model"]
    with ThreadPoolExecutor(2) as pool:
        long_run = pool.submit(liquid["run"], model.params, 1, 60_000)
        result = parlss.sensitivity(model, wrt="T", tolerance=0.1, runs=12, executor=pool)
        options = {"noise": liquid["noise"], "wrt": "epsilon,sigma", "runs": 40}
        fit = parlss.fit(model, liquid["data"], executor=pool, **options)
    energies = long_run.result()["U"][101:]
    parts = ((energies - energies.mean()) ** 2).reshape(20, -1).mean(axis=1) / 1.5**2
    slope, error = result.sensitivity["U"]["T"], result.stderr["U"]["T"]
    assert error < 0.1 * slope
    assert slope == pytest.approx(parts.mean(), abs=3 * np.hypot(error, parts.std() / 19**0.5))
    for name, truth in {"epsilon": 1.15, "sigma": 0.97}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < 0.03


@pytest.mark.long
def test_the_recipes_give_the_exact_statistics_of_their_oscillator():
    scope = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.S):
        exec(code, scope)

    def exact(k, c=0.5, s=1.0):
        """x is normal, and its rate is too. Rice's formula gives the crossings."""
        deviation = s / np.sqrt(2 * c * k)
        pace = np.sqrt(k - c * c / 4)
        lags = scope["LAGS"] * scope["DT"]
        return {
            "histogram": np.diff(norm.cdf(scope["EDGES"] / deviation)),
            "quantile": norm.ppf(0.9) * deviation,
            "exceedance": norm.sf(1.5 / deviation),
            "period": 2 * np.pi / np.sqrt(k),
            "autocorrelation": np.exp(-c * lags / 2)
            * (np.cos(pace * lags) + c / (2 * pace) * np.sin(pace * lags)),
        }

    result = scope["result"]
    for name, mean in exact(1.0).items():
        assert np.all(abs(result.mean[name] - mean) < 4 * result.mean_stderr[name] + 0.004), name
        span = np.asarray(result.span[name]["k"])
        each = [(exact(1 + h)[name] - exact(1 - h)[name]) / (2 * h) for h in span.ravel()]
        slope = np.diag(each) if span.ndim else each[0]
        gaps = abs(result.sensitivity[name]["k"] - slope)
        assert np.all(gaps < 4 * result.stderr[name]["k"] + 0.01 * np.max(abs(slope))), name
