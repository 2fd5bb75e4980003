"""Models on which plain runs can mislead: corners, slow modes, counted events and failures."""

import itertools

import numpy as np
import pytest
import true_slopes
from commands import answer
from systems import black_box, flat, warns
from true_slopes import Z, lorenz

import parlss
from parlss.runs import drift, lanes, runner

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")


def auto(model, **options):
    return parlss.sensitivity(model, response="auto", **options)


def only(result):
    return flat(result.sensitivity)[0], flat(result.stderr)[0], flat(result.trust)[0]


def test_a_corner_is_coarse_and_both_its_sides_are_named():
    model = parlss.Model(
        lambda u, p: lorenz(u, 28 + np.maximum(p.e, 0)), [1, 1, 20], {"e": 0}, Z, 0.01
    )
    result = auto(model)
    assert only(result)[2] == "coarse" and warns(result, "for a rise and")
    assert not warns(result, "the derivative is that for a rise")


def test_the_birth_of_a_cycle_within_the_span_is_told():
    def hopf(u, p):
        growth = p.b - 1 - u @ u
        return [growth * u[0] - u[1], u[0] + growth * u[1]]

    objectives = {"r2": lambda u, p: u @ u, "x2": lambda u, p: u[0] ** 2}
    result = auto(parlss.Model(hopf, [0.5, 0], {"b": 1.0001}, objectives))
    span = flat(result.span)[0]
    assert only(result)[::2] == (pytest.approx((span + 1e-4) / (2 * span)), "coarse")
    assert warns(result, "dies out") and not warns(result, "no attractor")


@pytest.mark.parametrize("seed", range(3))
def test_a_mean_with_no_derivative_is_coarse(seed):
    model = parlss.Model(
        lambda u, p: p.r * u * (1 - u), [0.3], {"r": 3.9}, true_slopes.X, discrete=True
    )
    assert only(auto(model, seed=seed))[2] == "coarse"


def reservoir(tau):
    """In the long run <T> = <z>, which doubles Lorenz's slope to 2.01."""

    def f(u, p):
        return [*lorenz(u, p.rho + (u[3] - 23.55) / 2), (u[2] - u[3]) / tau]

    return parlss.Model(f, [1, 1, 20, 23.55], {"rho": 28}, Z, dt=0.01)


def test_a_slow_feedback_is_outlasted(monkeypatch):
    value, error, trust = only(auto(reservoir(1000)))
    assert abs(value - 2.01) < 3 * np.hypot(error, 0.01) < 0.15 and trust == "complete"
    fit = parlss.fit(reservoir(1000), {"z": 26.0}, noise=0.2)
    assert fit.converged and fit.params["rho"] == pytest.approx(29.21, abs=0.05)
    assert fit.stderr["rho"] == pytest.approx(0.1, rel=0.1)
    monkeypatch.setattr(drift, "SLOW", 0.0)
    monkeypatch.setattr(drift, "STEADY", 0.0)
    assert only(auto(reservoir(1000)))[0] < 1.5


def test_a_slow_mode_that_is_no_variable_is_outlasted(monkeypatch):
    """The state holds the sum and the difference of z and the reservoir, and both are fast."""

    def f(u, p):
        z, slow = (u[2] + u[3]) / 2, (u[2] - u[3]) / 2
        dx, dy, dz = lorenz([u[0], u[1], z], p.rho + slow / 2)
        filling = (z - 23.55 - slow) / 1000
        return [dx, dy, dz + filling, dz - filling]

    model = parlss.Model(f, [1, 1, 20, 20], {"rho": 28}, {"z": lambda u, p: u[2:].mean()}, 0.01)
    value, error, trust = only(auto(model))
    assert abs(value - 2.01) < 3 * np.hypot(error, 0.01) < 0.15 and trust == "complete"
    monkeypatch.setattr(drift, "STEADY", 0.0)
    assert only(auto(model))[0] < 1.5


def test_a_slow_mode_that_cannot_be_afforded_voids_the_answer():
    pools = parlss.Model(
        lambda u, p: [p.I - u[0], (u[0] - u[1]) / 1e10],
        [1, 1],
        {"I": 1},
        {"C": lambda u, p: u.sum()},
    )
    result = auto(pools, budget=3, span={"I": 0.1})
    assert only(result)[2] == "unreliable" and warns(result, "still drifts")
    fit = parlss.fit(pools, {"C": 3.0}, noise=0.03, budget=3)
    assert not fit.converged and warns(fit, "has not settled")


@pytest.mark.parametrize(("rounds", "voids"), [({0}, False), (range(1000), True)])
def test_a_drift_voids_only_if_much_of_the_work_shows_it(rounds, voids, monkeypatch):
    """The first round, at the centre, stands for one in which a wandering variable looks slow."""
    count = itertools.count()
    monkeypatch.setattr(lanes.Lanes, "_drifting", lambda *_: "x" if next(count) in rounds else "")
    monkeypatch.setattr(runner.Runner, "_lengthen", lambda *_: None)
    result = auto("lorenz63", wrt="rho")
    assert (only(result)[2] == "unreliable") == warns(result, "x still drifts") == voids


def test_counted_events_get_no_exact_zero():
    def step(u, p, n):
        t = 0.05 * np.arange(n + 1)
        r = np.sqrt(p.mu / (1 + (p.mu / (u @ u) - 1) * np.exp(-2 * p.mu * t)))
        z = r * np.exp(1j * (np.arctan2(u[1], u[0]) + p.w * t))
        crosses = (z.real[:-1] < 0) & (z.real[1:] >= 0)
        return np.array([z[-1].real, z[-1].imag]), np.c_[crosses / 0.05, z.real[1:] > 0.999]

    model = parlss.Stepper(step, [1.0, 0.0], {"mu": 1.0, "w": 1.0}, ["rate", "top"], dt=0.05)
    for objective, name in (("top", "mu"), ("rate", "w")):
        assert only(parlss.sensitivity(model, objective=objective, wrt=name))[2] == "unreliable"


def test_the_means_errors_are_in_a_derived_slopes_bar():
    derived = {"profit": lambda mean, p: p.price * mean["z"]}
    model = parlss.Model(lambda u, p: lorenz(u), [1, 1, 20], {"price": 2}, Z, 0.01, derived=derived)
    found = [only(auto(model, objective="profit", seed=seed)) for seed in range(10)]
    assert sum(abs(value - 23.549) < 2 * error < 0.2 for value, error, _ in found) >= 8


def test_noise_that_all_runs_share_is_in_the_bar():
    from scipy.signal import lfilter

    record = np.random.default_rng(0).normal(size=400_000)

    def step(u, p, n, t):
        x = lfilter([1], [1, -p.a], record.take(round(t) + np.arange(n), mode="wrap"), zi=p.a * u)[
            0
        ]
        return x[-1:], x * x

    model = parlss.Stepper(step, [0.0], {"a": 0.8}, ["x2"], discrete=True)
    found = parlss.verify(model, time=2000, spinup=200)
    assert abs(found.brute_force["x2"]["a"] - 12.346) < 3 * found.brute_force_stderr["x2"]["a"] < 6


def test_short_runs_of_a_cycle_have_an_honest_bar():
    found = parlss.verify("vanderpol", time=100, brute_time=500)
    assert abs(found.brute_force["x2"]["mu"] - 0.1114) < 3 * found.brute_force_stderr["x2"]["mu"]
    assert not found.rough["x2"]["mu"]


def unsteady(is_down):
    """Lorenz 63 as a simulator, which fails in those calls whose number `is_down`."""
    calls = []
    box = black_box(parlss.builtin("lorenz63"), calls)

    def step(u, p, n):
        answer = box.step(u, p, n)
        if is_down(len(calls)):
            raise RuntimeError("licence server down")
        return answer

    return parlss.Stepper(step, box.u0, box.params, box.objectives, box.dt), calls


def test_a_failed_run_is_tried_again_and_an_outage_spoils_nothing(tmp_path):
    options = {"wrt": "rho", "tolerance": 0.05}
    model, calls = unsteady(lambda call: False)
    healthy = auto(model, **options)
    count = len(calls)
    once = auto(unsteady(lambda call: call == count - 40)[0], **options)
    assert once.sensitivity == healthy.sensitivity and warns(once, "1 failed once")
    assert warns(once, "licence server down")
    outage = range(count * 2 // 3, 10**9)
    with pytest.raises(parlss.ComputationError, match="licence server down"):
        auto(unsteady(outage.__contains__)[0], checkpoint=tmp_path, **options)
    model, calls = unsteady(lambda call: False)
    assert auto(model, checkpoint=tmp_path, **options).sensitivity == healthy.sensitivity
    assert len(calls) < count


def test_a_span_can_be_given():
    model = parlss.Model(lambda u, p: p.a**3 - u, [0], {"a": 1}, true_slopes.X, 0.1)
    result = auto(model, span={"a": 0.5})
    assert only(result)[::2] == (pytest.approx(3.25), "coarse") and flat(result.span) == [0.5]
    found = answer("solve", "lorenz63", "--response", "auto", "--wrt", "rho", "--span", "rho=0.5")
    assert found["span"]["z"]["rho"] == pytest.approx(0.5)
    assert {27.5, 28.5} <= {round(x, 9) for row in found["runs"]["params"] for x in row}
    with pytest.raises(parlss.InputError, match="unknown varied parameter 'b'"):
        auto(model, span={"b": 0.5})


@pytest.mark.parametrize("runs", [1, 9, 100])
def test_the_runs_can_be_limited_and_are_listed(runs, tmp_path):
    result = auto(
        parlss.builtin("lorenz96", 8), tolerance=1e-5, runs=runs, output=tmp_path / "r.h5"
    )
    assert result.stopped["reason"] == "runs" and result.options["budget"] is None
    assert runs / 2 <= result.runs["count"].sum() <= runs and not result.runs["failed"].any()
    assert result.runs["mean"].shape == result.runs["stderr"].shape == (len(result.runs["time"]), 2)
    assert parlss.load(tmp_path / "r.h5").to_dict() == result.to_dict() and result.plot().axes
    assert "limit on runs" in str(result)


def test_a_limit_on_runs_does_not_leave_the_full_response_without_one():
    result = auto("lorenz63", wrt="sigma", tolerance=1e-6, runs=200)
    assert result.stopped["reason"] == "runs"


def test_where_noise_is_the_limit_the_span_widens():
    result = auto("lorenz96", objective="mean", tolerance=1e-4, budget=2)
    assert flat(result.span)[0] > 0.9 and result.stopped["reason"] == "budget"
