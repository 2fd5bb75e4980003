"""What each release documented keeps working, and what it stored keeps opening.

Add to this file; never remove from it.
"""

import argparse
import csv
import dataclasses
import json
import pickle
import shutil
import sys

import interface
import numpy as np
import pytest
import scaling
from commands import LORENZ, ROOT, answer, run
from released_models import (
    FINISHED,
    OBSERVED,
    PROFILE,
    RUNS,
    SECOND_RUNS,
    THIRD_RUNS,
    THIRD_SEARCHES,
    halving,
    oscillator,
)
from systems import assert_same, warns

import parlss
from parlss.core.fields import Fields

pytestmark = pytest.mark.both

FIXTURES = ROOT / "tests/fixtures"
RESULT_KEYS = {
    *("mean", "mean_stderr", "sensitivity", "stderr", "regularization", "warnings", "ranks"),
    *("steps", "solver", "seconds", "options", "versions", "note"),
}
OPTION_KEYS = {
    *("model", "params", "wrt", "objective", "dt", "time", "spinup", "chosen", "seed", "scheme"),
    *("mode", "alpha", "window", "regularization", "block", "directions", "solver", "fields"),
    *("trajectories", "trajectory", "petsc_options", "output", "plot", "checkpoint"),
}
PHASES = {"total", "compile", "setup", "pilot", "trajectory", "linearise", "solve"}
VERIFY_KEYS = {
    *("brute_force", "brute_force_stderr", "agrees", "conclusive"),
    *("brute_force_step", "brute_force_time"),
}
LYAPUNOV_KEYS = {"exponents", "stderr", "unstable", "kaplan_yorke", "warnings", "options"}
SWEEP_KEYS = {
    *("model", "parameter", "values", "mean", "mean_stderr", "sensitivity", "stderr"),
    *("warnings", "note"),
}
SWEEP_COLUMNS = [
    *("parameter", "value", "objective", "mean", "mean_stderr", "sensitivity", "stderr"),
    *("regularization", "warnings", "version"),
]
SHARED = {"set": {"rho": 29}, "time": 60, "dt": 0.01, "spinup": 10, "seed": 1, "progress": False}
METHOD = {
    **{"objective": ["z"], "alpha": 50, "scheme": "subspace", "mode": "tangent", "window": "hann"},
    **{"regularization": 0, "solver": "petsc", "block": 40, "directions": 3, "trajectories": 2},
    "petsc_options": "-ksp_type minres",
}


def flags(options):
    words = []
    for name, value in options.items():
        if name == "set":
            words += ["--set", "rho=58/2"]
        elif name not in ("progress", "petsc_options"):
            words += [f"--{name}", ",".join(value) if isinstance(value, list) else value]
    return words


def assert_is_a_result(found):
    assert found.keys() >= RESULT_KEYS
    assert found["options"].keys() >= OPTION_KEYS
    assert found["seconds"].keys() >= PHASES
    assert found["solver"].keys() >= {"backend", "ksp", "iterations", "residual"}
    assert found["sensitivity"]["z"]["rho"] == pytest.approx(1.017, abs=0.03)


def test_the_errors_keep_their_kinds():
    assert issubclass(parlss.InputError, ValueError)
    assert issubclass(parlss.ComputationError, RuntimeError)
    assert issubclass(parlss.ParlssWarning, UserWarning)
    for kind in (parlss.InputError, parlss.ComputationError, parlss.Interrupted):
        assert issubclass(kind, parlss.ParlssError)
    assert isinstance(parlss.__version__, str)


def test_models_take_every_argument_by_position_and_by_name(tmp_path):
    timing = {"time": 150, "spinup": 30, "discrete": False, "name": "mine"}
    parts = {"u0": [2, 0], "params": {"mu": 1}, "objectives": {"x2": lambda u, p: u[0] ** 2}}
    by_name = parlss.Model(f=oscillator, **parts, dt=0.05, **timing)
    for model in (by_name, parlss.Model(oscillator, *parts.values(), 0.05, **timing)):
        assert (model.f, model.name, model.objectives) == (oscillator, "mine", ("x2",))
        assert (model.dt, model.time, model.spinup, model.discrete) == (0.05, 150, 30, False)
        assert model.params == {"mu": 1}
        assert model.u0.tolist() == [2, 0]
    parts |= {"u0": [0.5], "objectives": ["x2"]}
    stepper = parlss.Stepper(step=halving, **parts, dt=1.0, **timing | {"discrete": True})
    assert stepper.step is halving
    assert parlss.sensitivity(stepper).sensitivity["x2"]["mu"] == pytest.approx(4)
    assert callable(parlss.external([sys.executable], timeout=5, scratch=tmp_path, forced=True))
    assert parlss.builtin(name="lorenz96", size=8).u0.shape == (8,)


@pytest.mark.petsc
def test_sensitivity_takes_every_keyword_and_gives_every_attribute(tmp_path, capsys):
    files = {"output": tmp_path / "r.h5", "plot": tmp_path / "r.png", "checkpoint": tmp_path / "c"}
    result = parlss.sensitivity(
        "lorenz63", comm=None, wrt="rho", fields=True, json=True, **SHARED, **METHOD, **files
    )
    assert isinstance(result, parlss.Result)
    assert all(path.exists() for path in files.values())
    assert_is_a_result(result.to_dict())
    assert json.loads(capsys.readouterr().out) == result.to_dict()
    assert all(hasattr(result, name) for name in RESULT_KEYS - {"note"})
    assert result.v["rho"].shape == result.u.shape == (len(result.t), 3)
    assert result.eta["rho"].shape == (len(result.t) - 1,)
    result.save(path=tmp_path / "again.h5", fields=True, comm=None)
    result.plot(path=tmp_path / "again.svg")
    assert parlss.load(path=tmp_path / "again.h5", fields=False).mean == result.mean
    states = parlss.sensitivity("lorenz63", time=30, scheme="trapezoid").u
    assert_is_a_result(parlss.sensitivity("lorenz63", trajectory=states).to_dict())


@pytest.mark.petsc
def test_the_other_functions_take_every_keyword_and_give_every_attribute(tmp_path):
    checked = parlss.verify(
        "lorenz63", step={"rho": 1}, brute_time=2000, comm=None, wrt="rho", **SHARED, **METHOD
    )
    assert_is_a_result(checked.to_dict())
    assert checked.to_dict().keys() >= VERIFY_KEYS
    assert all(hasattr(checked, name) for name in {"result", *VERIFY_KEYS})
    assert checked.brute_force_step == {"rho": 1}
    spectrum = parlss.lyapunov("lorenz63", count=2, comm=None, **SHARED)
    assert spectrum.to_dict().keys() >= LYAPUNOV_KEYS
    assert all(hasattr(spectrum, name) for name in LYAPUNOV_KEYS)
    curve = parlss.sweep("lorenz63", parameter="rho", values=[28], comm=None, **SHARED, **METHOD)
    assert curve.to_dict().keys() >= SWEEP_KEYS
    assert all(hasattr(curve, name) for name in {"failures", *SWEEP_KEYS} - {"note"})
    curve.save_csv(path=tmp_path / "s.csv")
    curve.plot(path=tmp_path / "s.png")
    with open(tmp_path / "s.csv") as file:
        assert next(csv.reader(file))[: len(SWEEP_COLUMNS)] == SWEEP_COLUMNS


@pytest.mark.petsc
def test_every_command_takes_every_flag(tmp_path):
    (tmp_path / "m.py").write_text(LORENZ)
    common = ("m.py:model", *flags(SHARED | METHOD))
    files = ("--output", "r.h5", "--fields", "--plot", "r.pdf", "--checkpoint", "c")
    petsc = ("--", "-ksp_type", "minres")
    assert_is_a_result(answer("solve", *common, "--wrt", "rho", *files, *petsc, cwd=tmp_path))
    found = answer("verify", *common, "--step", "rho=1", "--brute-time", 2000, cwd=tmp_path)
    assert found.keys() >= RESULT_KEYS | VERIFY_KEYS
    found = answer("lyapunov", "lorenz96", "--size", 8, "--count", 2, "--time", 50, "--seed", 1)
    assert found.keys() >= LYAPUNOV_KEYS
    tables = ("--csv", "s.csv", "--plot", "s.jpg")
    found = answer("sweep", *common, "--vary", "rho=28,29", *tables, cwd=tmp_path)
    assert found.keys() >= SWEEP_KEYS
    joined = ("plot", "r.h5", "--against", "rho", "--csv", "t.csv", "-o", "t.png")
    assert run(*joined, cwd=tmp_path).returncode == 0
    assert parlss.__version__ in run("--version").stdout


@pytest.mark.parametrize("name", RUNS)
def test_a_stopped_run_resumes(name, tmp_path):
    model, options, _ = RUNS[name]
    folder = shutil.copytree(FIXTURES / "released-1" / name, tmp_path / "c")
    result = parlss.sensitivity(model, checkpoint=folder, **options)
    expected = json.loads((FIXTURES / "released-1/answers.json").read_text())[name]
    # The release took the unused time for a forcing, and its answer was off in the fourth digit.
    tolerance = 2e-4 if name == "unused-time" else 1e-6
    assert result.sensitivity["x2"]["mu"] == pytest.approx(expected, abs=tolerance)
    assert not any("damaged" in warning for warning in result.warnings)


def test_a_result_file_opens_whole(tmp_path):
    loaded = parlss.load(FIXTURES / "released-1/array.h5")
    stored = json.loads((FIXTURES / "released-1/array.json").read_text())
    found = loaded.to_dict()
    for key in RESULT_KEYS - {"note"}:
        assert found[key] == stored[key]
    assert loaded.v["a"].shape == (len(loaded.t), 2, 2)
    assert "d<sum>/da[1]" in str(loaded)
    loaded.plot(tmp_path / "r.png")
    loaded.save(tmp_path / "r.h5", fields=True)
    assert (parlss.load(tmp_path / "r.h5").eta["k"] == loaded.eta["k"]).all()


def test_a_result_that_a_user_pickled_still_works():
    # Unpickling finds the classes by name, and sets the attributes that they had then.
    loaded = parlss.load(FIXTURES / "released-1/array.h5")
    old = object.__new__(parlss.Result)
    kept = {*RESULT_KEYS - {"note"}, "_history", "_fields"}
    vars(old).update({name: getattr(loaded, name) for name in kept})
    assert sys.modules["parlss.result"].Result is parlss.Result
    assert [field.name for field in dataclasses.fields(Fields)][:4] == ["t", "u", "v", "eta"]
    assert str(old) == str(loaded)
    assert old.to_dict() == loaded.to_dict()
    np.testing.assert_array_equal(old.u, loaded.u)


def test_a_scaling_table_opens():
    (row,) = scaling.read(FIXTURES / "scaling-1.csv")
    assert (row["model"], row["ranks"], row["blocks"], row["version"]) == ("lorenz96", 1, 141, 1)


def test_the_interface_does_not_change_while_the_version_stands():
    record = interface.RECORDS / f"{parlss.__version__}.txt"
    remedy = "raise parlss/version.py, and run tests/support/interface.py"
    assert interface.current() == record.read_text().splitlines(), remedy


def test_nothing_that_was_released_has_gone():
    current = set(interface.current())
    for record in interface.RECORDS.iterdir():
        assert set(record.read_text().splitlines()) - current == set(), record.name


def assert_holds(found, stored):
    """Later releases may add keys, and reword the note."""
    assert {key: found[key] for key in stored.keys() - {"note"}} == {
        key: x for key, x in stored.items() if key != "note"
    }


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("released-*/*.pickle")), ids=lambda x: f"{x.parent.name}-{x.stem}"
)
def test_what_a_release_pickled_loads_whole(path, tmp_path):
    found = pickle.loads(path.read_bytes())
    stored = json.loads(path.with_suffix(".pickle.json").read_text())
    assert_holds(found.to_dict(), stored)
    assert str(found) and found._repr_html_()
    if hasattr(found, "plot"):
        found.plot(tmp_path / "p.svg")
    again = pickle.dumps(found)
    assert b"parlss." not in again
    assert pickle.loads(again).to_dict() == found.to_dict()


def test_a_pickled_verification_of_the_first_release_keeps_its_rows():
    found = pickle.loads((FIXTURES / "released-1/verification.pickle").read_bytes())
    assert [x.label for x in found.checks] == ["a[0]", "a[1]", "k"]
    assert found.checks[1].brute_force == found.brute_force["sum"]["a"][1]


def test_a_model_that_the_second_release_pickled_still_runs():
    model = pickle.loads((FIXTURES / "released-2/model.pickled").read_bytes())
    assert parlss.sensitivity(model).sensitivity["x2"]["mu"] == pytest.approx(4)


def test_every_public_class_is_named_by_its_public_path():
    classes = [x for name in parlss.__all__ if isinstance(x := getattr(parlss, name), type)]
    assert {kind.__module__ for kind in classes} == {"parlss"}


@pytest.mark.parametrize("name", SECOND_RUNS)
def test_a_run_that_the_second_release_stopped_resumes(name, tmp_path):
    model, options, _ = SECOND_RUNS[name]
    folder = shutil.copytree(FIXTURES / "released-2" / name, tmp_path / "c")
    result = parlss.sensitivity(model, checkpoint=folder, **options)
    expected = json.loads((FIXTURES / "released-2/answers.json").read_text())[name]
    assert result.sensitivity["x2"]["mu"] == pytest.approx(expected, abs=1e-6)
    assert not any("damaged" in warning for warning in result.warnings)


def test_a_finished_checkpoint_of_the_second_release_gives_its_numbers(tmp_path):
    folder = shutil.copytree(FIXTURES / "released-2/finished", tmp_path / "c")
    result = parlss.sensitivity("lorenz63", checkpoint=folder, **FINISHED)
    stored = parlss.load(FIXTURES / "released-2/result.h5")
    assert result.mean == pytest.approx(stored.mean, rel=1e-12)
    assert result.unstable["z"] == pytest.approx(stored.unstable["z"], rel=1e-9)


@pytest.mark.parametrize("name", ["result", "shadow"])
def test_a_file_of_the_second_release_opens_whole(name, tmp_path):
    loaded = parlss.load(FIXTURES / f"released-2/{name}.h5")
    stored = json.loads((FIXTURES / f"released-2/{name}.pickle.json").read_text())
    assert_holds(loaded.to_dict(), stored)
    loaded.plot(tmp_path / "p.png")
    loaded.save(tmp_path / "again.h5")
    assert_holds(parlss.load(tmp_path / "again.h5").to_dict(), stored)


@pytest.mark.parametrize("release", ["released-2", "released-3"])
def test_a_sweep_table_keeps_the_columns_of_each_release(release, tmp_path):
    pickle.loads((FIXTURES / release / "sweep.pickle").read_bytes()).save_csv(tmp_path / "s.csv")
    with open(FIXTURES / release / "sweep.csv") as old, open(tmp_path / "s.csv") as new:
        for stored, written in zip(csv.DictReader(old), csv.DictReader(new), strict=True):
            assert list(written)[: len(stored)] == list(stored)
            assert_holds(written, stored | {"version": written["version"]})


def test_the_second_releases_additions_take_every_keyword(tmp_path):
    def fun(y, t, mu):
        return oscillator(y, argparse.Namespace(mu=mu))

    timing = {"dt": 0.05, "time": 150, "spinup": 30}
    squared = {"x2": lambda y, p: y[0] ** 2}
    model = parlss.Model.from_scipy(
        fun=fun, y0=[2, 0], params={"mu": 1}, objectives=squared, tfirst=False, **timing
    )
    result = parlss.sensitivity(model, response="full", trajectories="auto", space_ranks=1)
    assert (result.trust, result.unstable) == ({"x2": {"mu": "exact"}}, {"x2": {"mu": 0}})
    assert result.unstable_stderr and result.note and result.plot().axes
    files = {"output": tmp_path / "s.h5", "plot": tmp_path / "s.png"}
    found = parlss.shadow(
        model, set={"mu": 1.1}, base={"mu": 1.05}, comm=None, alpha=50, block=10, seed=1, **files
    )
    assert found.u.shape == found.reference.shape == (len(found.reference_t), 2)
    assert found.defect < 1e-9 and found.iterations and found.options and not found.warnings
    own = parlss.Model(lambda u, p: u / 2 + p.mu, [1], {"mu": 1}, squared, 0.1, own_step=True)
    assert parlss.sensitivity(own, time=50).sensitivity["x2"]["mu"] == pytest.approx(8)


@pytest.mark.parametrize("name", THIRD_RUNS)
def test_a_run_that_the_third_release_stopped_resumes(name, tmp_path):
    model, options, _ = THIRD_RUNS[name]
    folder = shutil.copytree(FIXTURES / "released-3" / name, tmp_path / "c")
    result = parlss.sensitivity(model, checkpoint=folder, **options)
    expected = json.loads((FIXTURES / "released-3/answers.json").read_text())[name]
    assert_same(result.sensitivity, expected, 1e-6)
    assert not warns(result, "damaged") and not warns(result, "done again")


@pytest.mark.parametrize("name", THIRD_SEARCHES)
def test_a_search_that_the_third_release_stopped_resumes(name, tmp_path):
    folder = shutil.copytree(FIXTURES / "released-3" / name, tmp_path / "c")
    found = THIRD_SEARCHES[name](checkpoint=folder)
    stored = parlss.load(FIXTURES / f"released-3/{name}.h5")
    assert_same({"": found.params}, {"": stored.params}, 1e-6)
    (warning,) = found.warnings  # its runs are kept, and a script enters them
    assert found.converged and "migrate_checkpoint.py" in warning


@pytest.mark.parametrize("name", ["result", "full", "auto", "fit", "minimize"])
def test_a_file_of_the_third_release_opens_whole(name, tmp_path):
    loaded = parlss.load(FIXTURES / f"released-3/{name}.h5")
    stored = json.loads((FIXTURES / f"released-3/{name}.pickle.json").read_text())
    assert_holds(loaded.to_dict(), stored)
    loaded.plot(tmp_path / "p.svg")
    loaded.save(tmp_path / "again.h5")
    assert_holds(parlss.load(tmp_path / "again.h5").to_dict(), stored)


def test_the_models_that_the_third_release_pickled_still_run():
    model, stepper = (
        pickle.loads((FIXTURES / f"released-3/{name}.pickled").read_bytes())
        for name in ("model", "stepper")
    )
    assert parlss.sensitivity(model).sensitivity["ratio"]["k"] == pytest.approx(-2 / 0.7**2)
    assert parlss.sensitivity(stepper).sensitivity["x2"]["mu"] == pytest.approx(4)


SEARCH_KEYS = {
    *("params", "mean", "mean_stderr", "converged", "stopped", "history", "warnings", "ranks"),
    *("seconds", "simulated", "options", "versions"),
}
HISTORY_KEYS = {"outcome", "obstacle", "cost", "cost_stderr", "route", "seconds", "simulated"}


def test_the_third_releases_additions_take_every_keyword(tmp_path):
    result = parlss.sensitivity(PROFILE, response="auto", tolerance=0.01, budget=30, check=True)
    assert result.stopped.keys() >= {"reason", "seconds_more"}
    for name in ("check", "check_stderr", "check_span", "route", "span"):
        assert getattr(result, name)["u"].keys() == result.to_dict()[name]["u"].keys() == {"a", "k"}
    shared = {"set": {"k": 0.8}, "time": 100, "dt": 0.1, "spinup": 60, "seed": 1, "comm": None}
    shared |= {"progress": False, "space_ranks": 1, "json": False, "tolerance": 0.1, "budget": 30}
    files = {"output": tmp_path / "f.h5", "plot": tmp_path / "f.png", "checkpoint": tmp_path / "c"}
    limits = {"prior": {"a": (1.0, 10.0)}, "bounds": {"a": (0, None)}}
    fit = parlss.fit(
        PROFILE, data=OBSERVED, noise={"u": 0.01}, wrt="a", **limits, **shared, **files
    )
    assert isinstance(fit, parlss.Fit) and fit.params["a"] == pytest.approx([1.2, 2], abs=1e-3)
    assert fit.to_dict().keys() >= SEARCH_KEYS | {"stderr", "covariance", "misfit", "undetermined"}
    assert fit.history[0].keys() >= HISTORY_KEYS | {"misfit"}
    assert fit.simulated.keys() >= {"plain", "tangent"}
    least = parlss.minimize(PROFILE, objective="cost", bounds={"k": (0.1, 5)}, wrt="k", **shared)
    assert isinstance(least, parlss.Minimum) and least.history[0].keys() >= HISTORY_KEYS
    assert least.to_dict().keys() >= SEARCH_KEYS | {"objective", "decrease", "decrease_stderr"}
    shaped = parlss.Stepper(
        halving, [0.5], {"mu": 1}, {"x": ()}, derived={"y": lambda m, p: m["x"]}
    )
    assert shaped.derived.keys() == {"y"}
