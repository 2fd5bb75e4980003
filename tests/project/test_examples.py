"""The examples, and the README's code, give the answers that they promise."""

import re
import shutil
import subprocess

import forced_oscillator
import ks_semi_implicit
import pytest
import solenoid
from commands import ROOT, answer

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
