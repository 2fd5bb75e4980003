"""The unstable part, against its definition, brute force and exact answers."""

import shutil
from dataclasses import replace

import error_coverage
import numpy as np
import pytest
import scipy.sparse
from systems import assert_same, black_box, flat, lorenz96_with_a_forcing_each, warns
from unstable_by_hand import ByHand

import parlss
from parlss.model.dynamics import compiling
from parlss.runtime.team import Team
from parlss.shadowing.kkt.solver import Solver
from parlss.shadowing.unstable.lags import lag_weights, nearby_sums
from parlss.shadowing.unstable.response import score_of
from parlss.survey import pilot as pilot_run

SHIFTED = scipy.sparse.csr_matrix(np.roll(np.eye(20), 1, axis=1))


def solenoid(u, s):
    angle = 2 * u[0] + s * np.sin(u[0]) + 0.3 * u[1]
    return np.array(
        [angle - 2 * np.pi * np.floor(angle.real / (2 * np.pi)), u[1] / 4 + np.cos(u[0]) / 2]
    )


def lorenz(u, s):
    return np.array([s * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])


def ring(u, s):  # with a sparse product, which stays one operation
    return (SHIFTED @ u - np.roll(u, 2)) * np.roll(u, 1) - u + s


def rk4(f, u, s, h, steps=1):
    for _ in range(steps):
        a = f(u, s)
        b = f(u + h / 2 * a, s)
        c = f(u + h / 2 * b, s)
        u = u + h / 6 * (a + 2 * b + 2 * c + f(u + h * c, s))
    return u


def scores(model, gamma, monkeypatch, **options):
    """Z in the model's own norm, the result, and the scheme."""
    found = []

    def unscaled(*arguments, run=pilot_run.run_pilot):
        plan, sample = run(*arguments)
        return replace(plan, scale=np.ones_like(plan.scale), limits=np.zeros(0)), sample

    def grab(work):
        score = score_of(work.scheme, work.average, work.loop)
        form = score.form(gamma)
        with Solver(score.kkt, "petsc", work.report) as solver:
            found.extend([score.series(form, np.ones(1), solver), work.scheme])
        return []

    with monkeypatch.context() as patch:
        patch.setattr(pilot_run, "run_pilot", unscaled)
        patch.setattr("parlss.shadowing.estimate.DIAGNOSTICS", [grab])
        result = parlss.sensitivity(model, **options)
    return found[0], result, found[1]


@pytest.mark.parametrize(
    ("f", "u0", "s", "dt", "block", "gamma"),
    [
        (solenoid, [0.1, 0.1], 0.3, None, 1, 0.0),
        (solenoid, [0.1, 0.1], 0.3, None, 1, 1e-2),
        (lorenz, [1, 1, 20], 10.0, 0.01, 20, 0.0),
        (lorenz, [1, 1, 20], 10.0, 0.01, 20, 1e-2),
        (ring, np.sin(np.arange(20) ** 2), 8.0, 0.01, 6, 1e-2),
    ],
)
@pytest.mark.petsc
def test_the_score_is_that_of_its_definition(f, u0, s, dt, block, gamma, monkeypatch):
    first = {"J": lambda u, p: u[0]}
    model = parlss.Model(lambda u, p: f(u, p.s), u0, {"s": s}, first, dt, discrete=not dt)
    time = 20 * block * (dt or 1)
    z, result, _ = scores(model, gamma, monkeypatch, time=time, block=block, spinup=20)

    def end(u, stretch, s):
        return rk4(f, u, s, dt * (1 + stretch), block) if dt else f(u, s)

    expected = ByHand(end, dt and f, block * (dt or 1), result.u, s, gamma).score()
    np.testing.assert_allclose(z, expected, atol=1e-5 * expected.std())


@pytest.mark.parametrize("gamma", [0.0, 1e-2])
@pytest.mark.petsc
def test_the_users_own_step_has_the_score_of_the_same_flow(gamma, monkeypatch):
    parts = ([1, 1, 20], {"s": 10}, {"z": lambda u, p: u[2]}, 0.004)
    flow = parlss.Model(lambda u, p: lorenz(u, p.s), *parts)
    own = parlss.Model(lambda u, p: rk4(lorenz, u, p.s, 0.004), *parts, own_step=True)
    z = [scores(x, gamma, monkeypatch, time=4, block=50, spinup=2)[0] for x in (flow, own)]
    np.testing.assert_allclose(*z, atol=1e-3 * z[0].std())


@pytest.mark.parametrize("form", ["flow", "own step", "whole arrays"])
@pytest.mark.petsc
def test_the_score_in_a_subspace_is_that_of_its_definition(form, monkeypatch):
    own_step = form == "own step"
    monkeypatch.setattr(compiling, "_is_large", lambda *_: form == "whole arrays")

    def f(u, s):  # Lorenz 63 drives two more variables, which act back on it
        return np.append(lorenz(u[:3], s) + u[3] * u[4] / 100, 20 * (u[:2] * s / 10 - u[3:]))

    def end(u, stretch, s):
        return rk4(f, u, s, dt * (1 + stretch), block)

    dt, block = 0.001, 60
    step = (lambda u, p: rk4(f, u, p.s, dt)) if own_step else (lambda u, p: f(u, p.s))
    parts = ([1, 1, 20, 0, 0], {"s": 10}, {"z": lambda u, p: u[2]}, dt)
    model = parlss.Model(step, *parts, own_step=own_step)
    options = {"time": 16 * block * dt, "block": block, "spinup": 2, "directions": 3}
    z, result, scheme = scores(model, 0.01, monkeypatch, scheme="subspace", fields=True, **options)
    frames = [frame[:, :3] for frame in scheme.node_frames()]
    expected = ByHand(end, f, block * dt, result.u, 10.0, 0.01, frames).score()
    np.testing.assert_allclose(z[1:], expected[1:], atol=1e-6 * expected.std())


def test_nearby_sums_are_a_convolution():
    series = np.random.default_rng(0).standard_normal((50, 1))
    expected = np.convolve(series[:, 0], lag_weights(3.5, 7), "same")
    np.testing.assert_allclose(nearby_sums(series, np.array([3.5]), Team())[:, 0, 0], expected)


def assert_complete_near(result, j, p, truth, margin, needs_unstable=True):
    """Within three errors, each under the relative margin; and shadowing alone is not."""
    error = result.stderr[j][p]
    assert result.trust[j][p] == "complete"
    assert error < margin * abs(truth)
    assert abs(result.sensitivity[j][p] - truth) < 3 * error
    if needs_unstable:
        assert abs(result.sensitivity[j][p] - result.unstable[j][p] - truth) > 3 * error


def test_the_solenoid_gets_its_true_derivative():
    objectives = {"J": lambda u, p: np.cos(u[0])}
    model = parlss.Model(
        lambda u, p: solenoid(u, p.s), [0.1, 0.1], {"s": 0.3}, objectives, discrete=True
    )
    result = parlss.sensitivity(model, response="full", time=100_000, trajectories=3)
    assert_complete_near(result, "J", "s", 0.063, 0.05)
    assert result.sensitivity["J"]["s"] - result.unstable["J"]["s"] == pytest.approx(
        0.227, abs=2e-3
    )


def test_lorenz_63_gets_its_true_derivatives_and_shows_them(tmp_path):
    result = parlss.sensitivity("lorenz63", response="full", time=20_000, output=tmp_path / "r.h5")
    assert_complete_near(result, "z", "sigma", 0.1473, 0.02)
    assert_complete_near(result, "z", "rho", 1.0027, 0.003)
    assert_complete_near(result, "z", "z0", 1.0, 0.0005, needs_unstable=False)
    assert "unstable part" in str(result)
    loaded = parlss.load(tmp_path / "r.h5")
    assert loaded.to_dict() == result.to_dict()
    assert any("unstable part of" in axes.get_title() for axes in loaded.plot().axes)


@pytest.mark.parametrize("scheme", ["shooting", "subspace"])
@pytest.mark.long
def test_lorenz_96_gets_its_true_derivatives(scheme):
    ring = parlss.builtin("lorenz96", 12)
    result = parlss.sensitivity(ring, response="full", time=24_000, dt=0.02, scheme=scheme)
    assert_complete_near(result, "energy", "F", 1.740, 0.02)
    assert_complete_near(result, "mean", "F", 0.1407, 0.06)


def test_a_forced_system_keeps_the_exact_answer_of_a_shift():
    def f(u, p, t):
        return lorenz(u - np.array([0, 0, 1]) * p.shift, 10) + np.array([0, np.sin(7 * t), 0])

    model = parlss.Model(f, [1, 1, 20], {"shift": 0}, {"z": lambda u, p: u[2]}, 0.01, time=3000)
    result = parlss.sensitivity(model, response="full")
    assert abs(result.sensitivity["z"]["shift"] - 1) < 3 * result.stderr["z"]["shift"] < 0.1


def test_the_papers_case_stays_at_one():
    options = {"set": {"rho": 25}, "dt": 0.02, "time": 1000, "wrt": "z0", "response": "full"}
    assert parlss.sensitivity("lorenz63", **options).sensitivity["z"]["z0"] == pytest.approx(
        1, abs=1e-3
    )


@pytest.mark.parametrize("size", [6, 30])  # a column for each entry, and adjoint passes
def test_tangent_and_adjoint_agree(size):
    def f(u, p):
        return lorenz(u, 10) + np.resize(np.sin(np.arange(3 * size)), (3, size)) @ p.a * u * 0.1

    model = parlss.Model(f, [1, 1, 20], {"a": np.zeros(size)}, {"z": lambda u, p: u[2]}, 0.01)
    for given in ({}, {"regularization": 1e-3}):
        tangent, adjoint = (
            parlss.sensitivity(model, response="full", time=300, mode=mode, **given)
            for mode in ("tangent", "adjoint")
        )
        assert abs(flat(tangent.unstable)).max() > 1e-4
        assert_same(tangent.unstable, adjoint.unstable, 1e-8)
        assert_same(tangent.sensitivity, adjoint.sensitivity, 1e-8)


@pytest.mark.parametrize("size", [6, 60])
def test_tangent_and_adjoint_agree_in_a_subspace(size):
    shapes = np.resize(np.sin(np.arange(12 * size) ** 2), (12, size))
    ring = parlss.builtin("lorenz96", 12)

    def f(u, p):
        return ring.f(u, p) + shapes @ p.a * u

    model = parlss.Model(f, ring.u0, {"F": 8, "a": np.zeros(size)}, {"u": lambda u, p: u[0]}, 0.02)
    options = {"response": "full", "scheme": "subspace", "directions": 9, "time": 200, "wrt": "a"}
    tangent, adjoint = (
        parlss.sensitivity(model, mode=mode, check=False, **options)
        for mode in ("tangent", "adjoint")
    )
    assert abs(flat(tangent.unstable)).max() > 1e-2
    assert_same(tangent.unstable, adjoint.unstable, 1e-8)


def test_without_chaos_it_adds_nothing():
    plain, full = (parlss.sensitivity("vanderpol", response=x) for x in ("shadowing", "full"))
    assert (full.sensitivity, full.trust) == (plain.sensitivity, {"x2": {"mu": "exact"}})
    assert full.unstable == full.unstable_stderr == {"x2": {"mu": 0}}
    assert plain.unstable is None


@pytest.mark.parametrize("name", error_coverage.ROUGH)
def test_a_mean_with_no_derivative_is_never_complete(name):
    result = parlss.sensitivity(error_coverage.ROUGH[name], response="full")
    assert result.trust["J"]["a"] == "unreliable"
    assert warns(result, "kink" if name == "Lozi" else "a longer run would not help")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long
def test_a_long_run_of_a_rough_mean_is_not_complete_either(seed):
    # Brute force gives 0.15, −0.08 and 0.6 across steps of 0.4, 0.1 and 0.025.
    model = error_coverage.ROUGH["Lorenz 84"]
    result = parlss.sensitivity(model, response="full", time=40_000, seed=seed)
    assert result.trust["J"]["a"] == "unreliable"


def test_a_short_run_is_partial_and_says_how_long_would_do():
    result = parlss.sensitivity("lorenz63", response="full", wrt="sigma", time=200)
    assert result.trust == {"z": {"sigma": "partial"}} and warns(result, "times as long")


def test_what_it_cannot_do_is_refused_with_the_reason():
    with pytest.raises(parlss.InputError, match=r"flow map.*--scheme shooting"):
        parlss.sensitivity("lorenz63", response="full", scheme="trapezoid")
    with pytest.raises(parlss.InputError, match="exact second derivatives"):
        parlss.sensitivity(black_box(parlss.builtin("lorenz63")), response="full")


def test_it_resumes_and_sweeps(tmp_path):
    options = {"response": "full", "time": 300, "trajectories": 2}
    first = parlss.sensitivity("lorenz63", wrt="rho", checkpoint=tmp_path, **options)
    shutil.rmtree(tmp_path / "trajectory-1")
    again = parlss.sensitivity("lorenz63", wrt="rho", checkpoint=tmp_path, **options)
    assert (again.sensitivity, again.unstable) == (first.sensitivity, first.unstable)
    with pytest.raises(parlss.InputError, match="response was full"):
        parlss.sensitivity("lorenz63", wrt="rho", checkpoint=tmp_path, time=300)
    curve = parlss.sweep("lorenz63", "rho", [28], **options)
    assert curve.unstable["z"][0] == first.unstable["z"]["rho"]


def test_verify_finds_the_full_response_right():
    found = parlss.verify("lorenz63", wrt="sigma", response="full", time=3000, brute_time=2e6)
    assert found.agrees == found.conclusive == {"z": {"sigma": True}}
    assert found.rough == {"z": {"sigma": False}}
    assert (
        abs(found.brute_force["z"]["sigma"] - 0.1473) < 3 * found.brute_force_stderr["z"]["sigma"]
    )


def test_verify_calls_henon_rough():
    found = parlss.verify(error_coverage.ROUGH["Hénon"], trajectories=1, brute_time=2e7)
    assert found.rough == {"J": {"a": True}} and "ROUGH" in str(found)


def test_verify_takes_out_the_bias_of_a_wide_step():
    model = parlss.Model(
        lambda u, p: p.a**3 - u, [0], {"a": 1}, {"u": lambda u, p: u[0]}, 0.1, time=50
    )
    found = parlss.verify(model, step={"a": 0.5})
    assert found.brute_force["u"]["a"] == pytest.approx(3, abs=1e-6)  # across ±0.5 it is 3.25


def test_verify_checks_an_array_along_a_few_directions():
    weights = np.arange(1.0, 21)
    params = {"a": np.ones(20)}
    model = parlss.Model(
        lambda u, p: p.a**2 - u, np.zeros(20), params, {"J": lambda u, p: u @ weights}, 0.1
    )
    found = parlss.verify(model, time=50, trajectories=1, brute_time=2000)
    assert len(found.checks) == 3 and found.agrees["J"]["a"].tolist() == [True] * 20
    np.testing.assert_allclose(found.brute_force["J"]["a"], 2 * weights, rtol=1e-6)


@pytest.mark.parametrize("model", [lorenz96_with_a_forcing_each(), parlss.builtin("lorenz63")])
def test_replicas_in_lanes_are_the_trajectories_themselves(model):
    p = model.parameter_values({})
    dynamics = model.dynamics(p, [], model.objectives)[0].replace(dt=0.01)
    rows = p * np.linspace(0.9, 1.1, 7)[:, None]
    ends, means = dynamics.orbits(np.tile(model.u0, (7, 1)), rows, np.arange(4) * 30)
    alone = dynamics.replace(parameters=rows[5]).orbit(model.u0, np.arange(4) * 30)
    np.testing.assert_allclose(np.hstack([ends[:, 5], means[:, 5]]), np.hstack(alone), rtol=1e-11)


def heated_ring(feedback):
    """The ring's energy warms a bath, which hardly fluctuates, and which may force the ring."""

    def f(u, p):
        ring, bath = u[:16], u[16]
        advected = (np.roll(ring, -1) - np.roll(ring, 2)) * np.roll(ring, 1)
        warming = p.s + 0.01 * ((ring**2).mean() / 2 - 9.3)
        return np.append(advected - ring + 8 + feedback * (bath - 2), warming - bath)

    u0 = np.append(np.sin(np.arange(16) ** 2), 2)
    objectives = {"ring": lambda u, p: u[:16].mean(), "bath": lambda u, p: u[16]}
    return parlss.Model(f, u0, {"s": 2}, objectives, 0.01, time=4000, spinup=50)


@pytest.mark.parametrize("feedback", [0, 1])
@pytest.mark.long
def test_a_parameter_of_a_quiet_variable_gets_its_true_derivative(feedback):
    result = parlss.sensitivity(heated_ring(feedback), response="full")
    # Brute force on the ring alone: its mean gains 0.135 for a unit of forcing, its energy 1.71.
    bath = 1 / (1 - 0.01 * 1.71 * feedback)
    for name, truth in {"ring": 0.135 * feedback * bath, "bath": bath}.items():
        error = result.stderr[name]["s"]
        assert error < 0.1
        assert result.sensitivity[name]["s"] == pytest.approx(truth, abs=3 * error)


@pytest.mark.long
def test_a_correction_that_only_undoes_what_gamma_did_is_not_complete(monkeypatch):
    monkeypatch.setattr("parlss.survey.scales.driven.LARGEST_STATE", 0)
    result = parlss.sensitivity(heated_ring(0), response="full")
    assert result.trust["ring"]["s"] == "unreliable"  # the truth is 0
    assert warns(result, "γ has moved")
    assert result.sensitivity["bath"]["s"] == pytest.approx(1, abs=3 * result.stderr["bath"]["s"])
