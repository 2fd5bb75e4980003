"""`fit`, against exact answers and against data from plain NumPy."""

import json
import signal
import time

import numpy as np
import pytest
import ring_forcing
from commands import answer, finish, refusal, run, start

import parlss

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")
SOURCE = """
import parlss

def lorenz(u, p):
    x, y, z = u
    return [10 * (y - x), x * (p.rho - z) - y, x * y - p.beta * z]

objectives = {"z": lambda u, p: u[2], "squares": lambda u, p: u[::2] ** 2}
derived = {"var": lambda mean, p: mean["squares"][1] - mean["z"] ** 2}
params = {"rho": 28, "beta": 8 / 3}
model = parlss.Model(lorenz, [1, 1, 20], params, objectives, 0.01, derived=derived)
"""
exec(SOURCE, scope := {})
LORENZ = scope["model"]
TRUTH = {"rho": 32.0, "beta": 3.0}


@pytest.fixture(scope="module")
def means():
    """⟨z⟩, ⟨x²⟩ and the variance of z at TRUTH."""
    p = type("p", (), TRUTH)
    u = np.array([[1], [1], [20]]) + np.random.default_rng(0).normal(size=(3, 2000))
    rows = []
    for _ in range(8000):
        k = [np.array(scope["lorenz"](u, p))]
        for share in (0.005, 0.005, 0.01):
            k.append(np.array(scope["lorenz"](u + share * k[-1], p)))
        u = u + (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 600
        rows.append([u[2].mean(), (u[0] ** 2).mean(), (u[2] ** 2).mean()])
    z, x2, z2 = np.mean(rows[3000:], axis=0)
    return np.array([z, x2, z2 - z**2])


NOISE = np.array([0.1, 0.5, 1.5])


def fitted(values, **options):
    data = {"z": values[0], "squares": [values[1], np.nan], "var": values[2]}
    return parlss.fit(LORENZ, data, noise=dict(zip(data, NOISE, strict=True)), **options)


def test_two_standard_errors_cover_the_truth(means):
    rng = np.random.default_rng(0)
    fits = [fitted(means + NOISE * rng.normal(size=3), seed=i) for i in range(100)]
    for name, truth in TRUTH.items():
        assert 90 <= sum(abs(x.params[name] - truth) < 2 * x.stderr[name] for x in fits) <= 99
    assert sum(x.converged for x in fits) >= 98


def test_data_that_no_parameters_match_are_reported(means):
    fit = fitted(means * [1, 1, 0.8])
    assert not fit.converged and fit.stopped == "mismatch" and fit.misfit > 4
    assert any("no parameters near these match" in x and "var" in x for x in fit.warnings)


def test_a_fit_leaves_a_fixed_point_for_chaos(means):
    fit = fitted(means, set={"rho": 15})
    assert fit.converged and fit.params == pytest.approx(TRUTH, rel=0.005)


def test_a_trial_that_comes_to_rest_is_rejected():
    """At ρ = 22.6 the fixed point has this mean too."""
    fit = parlss.fit(LORENZ, {"z": 21.6}, noise=0.1, wrt="rho", prior={"rho": (5, 1e3)})
    assert fit.params["rho"] == pytest.approx(26.1, abs=0.2)


def linear(matrix, **params):
    """Its means are matrix · x."""
    size = len(matrix)
    params = {"x": np.ones(np.shape(matrix)[1])} | params
    return parlss.Model(
        lambda u, p: matrix @ p.x - u, np.zeros(size), params, {"u": lambda u, p: u}
    )


def test_a_linear_fit_has_the_exact_posterior():
    rng = np.random.default_rng(0)
    A, noise, prior = (rng.normal(size=shape) for shape in ((5, 3), (5, 9), (3, 9)))
    noise, prior, data = noise @ noise.T / 9, prior @ prior.T / 9, A @ [2, 0, -1]
    fit = parlss.fit(linear(A), {"u": data}, noise=noise, prior={"x": (0.5, prior)}, dt=0.1)
    covariance = np.linalg.inv(A.T @ np.linalg.solve(noise, A) + np.linalg.inv(prior))
    best = covariance @ (A.T @ np.linalg.solve(noise, data) + np.linalg.solve(prior, [0.5] * 3))
    assert fit.params["x"] == pytest.approx(best, abs=1e-5)
    assert fit.covariance == pytest.approx(covariance, abs=1e-5)
    gap = A @ best - data
    assert fit.misfit == pytest.approx(np.sqrt(gap @ np.linalg.solve(noise, gap) / 5), 1e-4)


def test_a_bounded_fit_is_scipys():
    from scipy.optimize import lsq_linear

    rng = np.random.default_rng(1)
    A, data = rng.normal(size=(8, 5)), 3 * rng.normal(size=8)
    fit = parlss.fit(linear(A), {"u": data}, noise=0.01, bounds={"x": (0, 1.5)}, dt=0.1)
    assert fit.params["x"] == pytest.approx(lsq_linear(A, data, (0, 1.5)).x, abs=2e-3)


def test_a_combination_that_the_data_do_not_see_is_named():
    A = np.array([[1.0, 2, 0], [2, 4, 0], [1, 2, 1], [0, 0, 1]])
    fit = parlss.fit(linear(A), {"u": A @ [1, 2, 3]}, noise=0.01, dt=0.1)
    (move,) = fit.undetermined
    assert move["x"] / move["x"][1] == pytest.approx([-2, 1, 0], abs=1e-4)
    assert np.isinf(fit.stderr["x"]).tolist() == [True, True, False]
    assert "do not determine 1 of the 3" in fit.warnings[0] and fit.misfit < 0.01


def test_a_trial_that_blows_up_is_rejected():
    """The fixed point is at −√(1 − a), and is gone beyond a = 1."""
    model = parlss.Model(lambda u, p: u**2 + p.a - 1, -1.0, {"a": 0.0}, {"u": lambda u, p: u}, 0.05)
    fit = parlss.fit(model, {"u": -0.1}, noise=1e-4, prior={"a": (0, 10)})
    assert fit.converged and fit.params["a"] == pytest.approx(0.99, abs=1e-5)
    assert any("finite range" in row["obstacle"] for row in fit.history)


def test_a_black_box_is_fitted():
    def logistic(u, p, n):
        x, history = float(u[0]), []
        for _ in range(n):
            x = p.r * x * (1 - x)
            history.append(x)
        return [x], history

    box = parlss.Stepper(logistic, [0.3], {"r": 3.1}, ["x"], discrete=True)
    fit = parlss.fit(box, {"x": (3.3 + 1) / 6.6}, noise=1e-4, bounds={"r": (3.05, 3.44)})
    assert fit.converged and fit.params["r"] == pytest.approx(3.3, abs=1e-3)


def test_many_entries_take_the_adjoint():
    def f(u, p):
        return np.array(scope["lorenz"](u, p)) + np.array([0, u[0], 0]) * p.w.mean()

    params = {"rho": 28, "beta": 8 / 3, "w": np.zeros(3000)}
    model = parlss.Model(f, [1, 1, 20], params, {"z": lambda u, p: u[2]}, 0.01)
    fit = parlss.fit(model, {"z": 27.56}, noise=0.05, wrt="w")
    assert fit.converged and fit.params["w"].mean() == pytest.approx(4, abs=0.15)
    assert "shadowing" in {row["route"] for row in fit.history} and fit.covariance is None


def test_the_rings_forcing_is_found():
    fit = ring_forcing.calibrate(*ring_forcing.observations(200))
    errors = (fit.params["F"] - ring_forcing.TRUTH) / fit.stderr["F"]
    assert fit.converged and fit.misfit < 1 and np.sqrt(np.mean(errors**2)) < 1.3


def test_the_budget_ends_a_fit(means):
    fit = parlss.fit(LORENZ, {"z": means[0]}, noise=1e-6, wrt="rho", budget=1)
    assert fit.stopped == "budget" and not fit.converged and "budget" in fit.warnings[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"data": {"zz": 1}}, "did you mean 'z'"),
        ({"data": {"squares": 1}}, r"must have the shape \(2,\)"),
        ({"data": {"z": np.inf}}, "finite"),
        ({"data": [1]}, "dictionary"),
        ({"noise": 0}, "above zero"),
        ({"noise": {"var": 1}}, "noise of 'z' is missing"),
        ({"data": {"squares": [1, 2]}, "noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"prior": {"rho": 28}}, "must be a pair"),
        ({"prior": {"beta": (1, 1)}, "wrt": "rho"}, "unknown varied parameter"),
        ({"bounds": {"rho": (30, 40)}}, "starts outside"),
        ({"bounds": {"rho": (40, 20)}}, "below its upper"),
        ({"scheme": "shooting"}, "unknown option"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(parlss.InputError, match=words):
        parlss.fit(LORENZ, **{"data": {"z": 25}, "noise": 0.1} | changes)


@pytest.fixture
def command(tmp_path):
    (tmp_path / "m.py").write_text(SOURCE)
    (tmp_path / "d.csv").write_text("name,value,noise\nz,27,.02\nsquares[0],81,.1\nsquares[1],,\n")
    return "fit", tmp_path / "m.py", tmp_path / "d.csv", "--bounds=rho=25:", "--prior=beta=3:1"


@pytest.mark.petsc
def test_any_ranks_give_the_same_fit_and_its_files(command, tmp_path):
    files = "--output", tmp_path / "f.h5", "--plot", tmp_path / "f.png"
    one, two, five = answer(*command, *files), answer(*command, ranks=2), answer(*command, ranks=5)
    assert one["params"] == two["params"] == five["params"] and one["converged"]
    assert one["params"]["beta"] == pytest.approx(3, abs=0.01)
    assert json.loads(json.dumps(parlss.load(tmp_path / "f.h5").to_dict())) == one
    assert (tmp_path / "f.png").stat().st_size > 10_000
    assert "takes NAME=LOW:HIGH" in refusal(run(*command, "--bounds=rho=3", ranks=2), 2)


@pytest.mark.petsc
def test_a_killed_fit_resumes_to_the_same_answer(command, tmp_path):
    command = *command, "--tolerance", 0.1
    saving = *command, "--checkpoint", tmp_path / "work"
    process = start(*saving)
    while len(list(tmp_path.glob("work/search/*"))) < 6 and process.poll() is None:
        time.sleep(0.002)
    process.kill()
    assert finish(process).returncode == -signal.SIGKILL
    assert answer(*saving, ranks=2)["params"] == answer(*command)["params"]
