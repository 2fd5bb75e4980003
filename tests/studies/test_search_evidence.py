"""A search stops only on evidence, stays within its bounds, and counts its runs."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pytest
from commands import ROOT
from systems import black_box, warns
from true_slopes import X, lorenz

import parlss

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")


def test_a_fit_does_not_end_where_chaos_dies():
    def f(u, p):
        return [10 * (u[1] - u[0]), u[0] * (p.rho - u[2]) - u[1], u[0] * u[1] - p.beta * u[2]]

    moments = {"u": lambda u, p: u, "uu": lambda u, p: u * u}
    derived = {"z": lambda m, p: m["u"][2], "var": lambda m, p: m["uu"] - m["u"] ** 2}
    model = parlss.Model(
        f, [5.5, 9.4, 14], {"rho": 27.1, "beta": 3.32}, moments, 0.01, derived=derived
    )
    data, noise = {"z": 23.55, "var": [62.8, 81.2, 74.3]}, {"z": 0.3, "var": [8, 9, 8]}
    prior = {"rho": (27.1, 4), "beta": (3.32, 1.7)}
    fits = [parlss.fit(model, data, noise=noise, prior=prior, seed=seed) for seed in range(20)]
    are_right = [abs(x.params["beta"] - 8 / 3) < min(x.stderr["beta"], 0.2) for x in fits]
    assert sum(are_right) >= 19
    assert all(is_right or not fit.converged for is_right, fit in zip(are_right, fits, strict=True))


def settling(level, **params):
    return parlss.Model(lambda u, p: level(p) - u, [1.0], params, X, 0.05)


@pytest.mark.parametrize("k", [1e-4, 1e-7])
def test_a_parameter_may_fall_by_decades(k):
    model = settling(lambda p: np.log10(p.k) + 10, k=1.0)
    fit = parlss.fit(model, {"x": np.log10(k) + 10}, noise=0.02, bounds={"k": (1e-9, 10)})
    assert fit.converged and fit.params["k"] == pytest.approx(k, rel=1e-3)
    assert fit.stderr["k"] == pytest.approx(k * 0.02 * np.log(10), rel=0.05)


def test_a_parameter_may_start_tiny_or_come_near_a_pole():
    fit = parlss.fit(settling(lambda p: 1 + p.s, s=1e-3), {"x": 1.3}, noise=0.1)
    assert (fit.params["s"], fit.stderr["s"]) == pytest.approx((0.3, 0.1), abs=1e-3)
    decay = parlss.Model(lambda u, p: 1 - p.k * u, [1.0], {"k": 1.0}, X)
    fit = parlss.fit(decay, {"x": 300.0}, noise=3.0)
    assert fit.converged and fit.params["k"] == pytest.approx(1 / 300, rel=1e-3)


def test_a_fit_follows_a_curved_valley():
    """Arrhenius's two parameters trade off, so that a ring bends far more than their valley."""
    inverse = 1 / (8.314 * np.array([500, 550, 600, 650]))
    model = parlss.Model(
        lambda u, p: np.log(p.A) - p.E * inverse - u,
        np.zeros(4),
        {"A": 1e6, "E": 4e4},
        {"y": lambda u, p: u},
        0.1,
    )
    fit = parlss.fit(model, {"y": np.log(3e8) - 5.4e4 * inverse}, noise=0.01)
    assert fit.converged and fit.params == pytest.approx({"A": 3e8, "E": 5.4e4}, rel=1e-4)
    assert len(fit.history) < 30


def test_the_simulated_time_is_what_the_simulator_was_asked_for():
    calls = []

    def step(u, p, n):
        calls.append(n)
        x = p.f + (u[0] - p.f) * 0.5 ** np.arange(1, n + 1)
        return x[-1:], x

    model = parlss.Stepper(step, [0.5], {"f": 1.0}, ["x"], dt=1.0)
    counted = []
    for runs in (4, 200):
        calls.clear()
        fit = parlss.fit(model, {"x": 30.0}, noise=0.01, time=250, spinup=100, runs=runs)
        counted.append((sum(calls), fit.simulated["plain"]))
    asked, reported = np.diff(counted, axis=0)[0]  # which leaves out the pilot
    assert asked > 0 and reported == pytest.approx(asked, rel=0.02)


def test_a_minimum_tries_every_direction_and_leaves_a_maximum():
    cost = {"cost": lambda u, p: 100 * (u[0] - 1) ** 2 + (u[1] - 5) ** 2}
    model = parlss.Model(lambda u, p: [p.a - u[0], p.b - u[1]], [1, 1], {"a": 10, "b": 1}, cost)
    assert parlss.minimize(model, "cost").params == pytest.approx({"a": 1, "b": 5}, abs=1e-3)
    found = parlss.minimize(settling(lambda p: ((p.a - 3) ** 2 - 1) ** 2, a=3.0), "x")
    assert found.converged and abs(found.params["a"] - 3) == pytest.approx(1, abs=0.01)


def test_a_bound_that_holds_is_named():
    fit = parlss.fit("lorenz63", {"z": 24.96}, noise=0.5, wrt="rho", bounds={"rho": (20, 29)})
    assert fit.params["rho"] == 29 and fit.at_bounds == fit.to_dict()["at_bounds"] == ["rho"]
    assert fit.stderr["rho"] == pytest.approx(0.5, rel=0.15) and warns(fit, "a bound holds rho")
    assert fit.history[0]["params"]["rho"] == 28 and fit.history[-1]["params"]["rho"] == 29


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_no_run_leaves_the_bounds(start, tmp_path):
    seen = []

    def step(u, p, n):
        seen.append(p.f)
        x = 3 * p.f + 1 + (u[0] - 3 * p.f - 1) * 0.9 ** np.arange(1, n + 1)
        return x[-1:], x

    model = parlss.Stepper(step, [0.5], {"f": start}, ["T"], dt=0.1)
    for _ in range(2):
        fit = parlss.fit(model, {"T": 3.1}, noise=0.01, bounds={"f": (0, 1)}, checkpoint=tmp_path)
        assert fit.params["f"] == pytest.approx(0.7) and 0 <= min(seen) < max(seen) <= 1


@pytest.mark.parametrize(
    "way",
    [{"bounds": {"k": ([0, 2, 0], [9, 2, 9])}}, {"wrt": "k[0],k[2]"}, {"wrt": ["k[::2]"]}],
    ids=str,
)
def test_an_entry_can_be_held(way):
    model = parlss.Model(
        lambda u, p: p.k - u, np.ones(3), {"k": [1.0, 2, 3]}, {"y": lambda u, p: u}, 0.1
    )
    fit = parlss.fit(model, {"y": [2, 2.1, 4]}, noise=0.1, **way)
    assert fit.params["k"] == pytest.approx([2, 2, 4], abs=1e-3) and not fit.at_bounds
    assert fit.stderr["k"] == pytest.approx([0.1, 0, 0.1], abs=1e-4) and fit.plot().axes


def test_a_chosen_step_is_checked_where_the_search_ends():
    def cycle(u, p):
        return (1 - u @ u) * u + p.w * np.array([-u[1], u[0]])

    model = parlss.Model(cycle, [1, 0], {"w": 1.0}, {"v2": lambda u, p: p.w**2 * (u @ u)})
    fit = parlss.fit(model, {"v2": 289.0}, noise=0.289)
    assert fit.converged and abs(fit.params["w"] - 17) < fit.stderr["w"] < 0.01


@pytest.mark.parametrize("runs", [1, 12, 60])
def test_the_runs_can_be_limited(runs, tmp_path):
    fit = parlss.fit(
        "lorenz63", {"z": 26.0}, noise=1e-6, wrt="rho", runs=runs, output=tmp_path / "f.h5"
    )
    assert fit.stopped == "runs" and runs / 2 <= fit.runs["count"].sum() <= runs
    assert fit.params["rho"] == pytest.approx(30.45 if runs > 1 else 28, abs=0.3)
    assert parlss.load(tmp_path / "f.h5").to_dict() == fit.to_dict()


def test_a_simulator_that_is_costly_to_start_is_called_for_whole_runs():
    calls = []
    box = black_box(
        parlss.Model(
            lambda u, p: lorenz(u, p.r), [1, 1, 20], {"r": 28}, {"z": lambda u, p: u[2]}, 0.01
        )
    )

    def step(u, p, n):
        calls.append(n)
        time.sleep(0.1)
        return box.step(u, p, n)

    derived = {"cost": lambda mean, p: (mean["z"] - 26) ** 2}
    found = parlss.minimize(
        parlss.Stepper(step, box.u0, box.params, ["z"], 0.01, derived=derived), "cost"
    )
    assert found.converged and found.params["r"] == pytest.approx(30.45, abs=0.15)
    assert len(calls) <= 40 and warns(found, "only its outputs")


STUDY = """
import parlss, sys
model = parlss.Model(
    lambda u, p: [10 * (u[1] - u[0]), u[0] * (p.rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]],
    [1, 1, 20], {"rho": 28}, {"z": lambda u, p: u[2]}, 0.01,
)
def fit(folder):
    return parlss.fit(model, {"z": 26.0}, noise=0.05, checkpoint=folder)
def auto(folder):
    return parlss.sensitivity(model, response="auto", checkpoint=folder)
if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
"""


@pytest.mark.parametrize("kind", ["fit", "auto"])
def test_the_runs_of_the_third_release_are_migrated(kind, tmp_path):
    archive = subprocess.run(["git", "archive", "c01d5f5", "parlss"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the git history")
    (old := tmp_path / "old").mkdir()
    subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
    (old / "study.py").write_text(STUDY)
    folder = tmp_path / "work"
    subprocess.run([sys.executable, old / "study.py", kind, folder], check=True)
    study = shutil.copy(old / "study.py", tmp_path)
    exec(STUDY, scope := {"__name__": "study"})
    stored = set(folder.glob("*/differences_*"))
    unmigrated = scope[kind](folder)
    assert warns(unmigrated, "migrate_checkpoint.py") and all(x.exists() for x in stored)
    script = [sys.executable, ROOT / "scripts/migrate_checkpoint.py", folder, study, kind, folder]
    count = int(subprocess.check_output(script, text=True).split()[0])
    assert count >= 4 * len(stored) > 0
    migrated = scope[kind](folder)
    assert not migrated.warnings and migrated.runs["count"].sum() > count
    if kind == "fit":
        assert migrated.converged and migrated.params["rho"] == pytest.approx(30.45, abs=0.06)
    else:
        assert abs(migrated.sensitivity["z"]["rho"] - 1.003) < 3 * migrated.stderr["z"]["rho"]


def test_a_minimum_follows_a_curved_valley_and_learns_many_curvatures():
    valley = {"J": lambda u, p: 100 * (u[1] - u[0] ** 2) ** 2 + (1 - u[0]) ** 2}
    found = parlss.minimize(
        parlss.Model(lambda u, p: p.x - u, [0, 0], {"x": [-1.2, 1]}, valley, 0.5), "J"
    )
    assert found.converged and found.params["x"] == pytest.approx([1, 1], abs=0.02)
    bowl = {"J": lambda u, p: np.logspace(0, 2, 24) @ (u - 2) ** 2}
    model = parlss.Model(lambda u, p: p.x - u, np.zeros(24), {"x": np.ones(24)}, bowl, 0.5)
    found = parlss.minimize(model, "J", time=100, spinup=40)
    assert found.converged and found.params["x"] == pytest.approx(np.full(24, 2), abs=0.03)


def test_the_repeats_of_a_ring_go_to_new_points():
    """One ring in two parameters has four points, and its runs fill sixteen lanes."""
    fit = parlss.fit("lorenz63", {"z": 26.0}, noise=0.2, wrt=["rho", "beta"], runs=400)
    assert len(fit.runs["count"]) > 2 * (4 + 1) * len(fit.history)
