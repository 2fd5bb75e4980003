"""Small textbook models give the right number, or a refusal or a verdict that says why not."""

import collections
import ctypes
import math
import random

import numpy as np
import pytest
import zoo
from systems import flat, lorenz, warns

import parlss

X = {"x": lambda u, p: u[0]}
VAN_DER_POL = 0.1113984  # d<x²>/dμ at μ = 1


def solve(f, u0, params, objectives=X, dt=0.01, discrete=False, **options):
    model = parlss.Model(f, u0, params, objectives, dt, discrete=discrete)
    return parlss.sensitivity(model, **options)


def slopes(result):
    return next(iter(result.sensitivity.values()))


def verdicts(result):
    return set(flat(result.trust))


def untraceable(x):
    return ctypes.c_double(x).value


def test_each_kind_of_attractor_gets_its_verdict():
    assert verdicts(parlss.sensitivity("vanderpol")) == {"exact"}
    assert verdicts(parlss.sensitivity("vanderpol", scheme="trapezoid", time=100)) == {"exact"}
    assert verdicts(parlss.sensitivity("lorenz63", set={"rho": 10}, time=200)) == {"exact"}
    for scheme in ("shooting", "subspace", "trapezoid"):
        chaos = parlss.sensitivity("lorenz63", time=100, scheme=scheme)
        assert verdicts(chaos) == {"partial"}
    assert "--response full" in str(chaos)
    assert verdicts(parlss.sensitivity("lorenz63", time=5)) == {"unreliable"}


def test_a_verdict_is_of_one_derivative_and_is_kept_everywhere(tmp_path):
    objectives = {"z": lambda u, p: u[2], "high": lambda u, p: u[2] > 25}
    model = parlss.Model(lorenz, [1, 1, 20], {"a": 28}, objectives, 0.01, time=100)
    result = parlss.sensitivity(model, output=tmp_path / "r.h5")
    expected = {"z": {"a": "partial"}, "high": {"a": "unreliable"}}
    assert result.trust == result.to_dict()["trust"] == expected
    assert parlss.load(tmp_path / "r.h5").trust == expected
    curve = parlss.sweep(model, "a", [10, 28])
    assert curve.to_dict()["trust"]["z"] == ["exact", "partial"]
    curve.save_csv(tmp_path / "s.csv")
    assert "exact" in (tmp_path / "s.csv").read_text()


def test_a_changed_closure_is_noticed_though_it_changes_nothing_at_the_start():
    wall = [0.0]

    def f(u, p):
        push = wall[0] * np.maximum(u[0] - 1, 0) ** 2
        return [u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0] - push]

    model = parlss.Model(f, [0.5, 0], {"mu": 1}, X, 0.01, time=300)
    assert parlss.sensitivity(model).mean["x"] == pytest.approx(0, abs=1e-4)
    wall[0] = 5.0
    assert parlss.sensitivity(model).mean["x"] == pytest.approx(-0.39064, abs=1e-4)


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize("draw", [np.random.rand, random.random, GENERATOR.random])
def test_noise_is_refused_however_rare(draw):
    with pytest.raises(parlss.InputError, match="noise"):
        solve(lambda u, p: -u + p.a * (100.0 if draw() < 1e-4 else 0.0), [1.0], {"a": 1})


def test_a_delay_is_refused_and_its_history_is_left_alone():
    past, ring = [], collections.deque([1.2] * 680, 680)

    def in_a_list(u, p):
        past.append(u[0])
        old = past[-680] if len(past) > 680 else 1.2
        return [p.b * old / (1 + old**10) - 0.1 * u[0]]

    def in_a_ring(u, p):
        ring.append(u[0])
        return [p.b * ring[0] / (1 + ring[0] ** 10) - 0.1 * u[0]]

    for f in (in_a_list, in_a_ring):
        with pytest.raises(parlss.InputError, match="delay"):
            solve(f, [1.2], {"b": 0.2}, dt=0.1)
    assert len(past) <= 1


def test_logging_the_calls_is_no_delay():
    log = []

    def f(u, p):
        log.append(u[0])
        return p.a - u

    result = solve(f, [0.0], {"a": 2}, time=50)
    assert slopes(result)["a"] == pytest.approx(1) and not result.warnings
    assert all(isinstance(x, float) for x in log)


@pytest.mark.parametrize(("start", "q", "slope"), [(0.5, 3, 2 / 3), (3.0, 0.5, 1.0)])
def test_a_swallowed_exception_is_not_frozen_into_the_trace(start, q, slope):
    def weir(u, p):
        try:
            spill = math.sqrt(u[0] - 1)
        except Exception:  # below the crest
            spill = 0.0
        return [p.q - u[0] - spill]

    result = solve(weir, [start], {"q": q}, dt=0.1, time=60, spinup=30)
    assert slopes(result)["q"] == pytest.approx(slope, abs=1e-5)
    assert warns(result, "cannot be traced")


def test_a_trace_that_goes_wrong_late_in_the_run_is_caught():
    def f(u, p, t):
        is_late = isinstance(t, float) and t > 700
        return p.a - u + np.sin(t) + is_late

    result = solve(f, [0.0], {"a": 1}, time=1000, spinup=0)
    assert verdicts(result) == {"unreliable"} and warns(result, "other values than its Python")


@pytest.mark.parametrize("plain", [lambda x: x, untraceable], ids=["traced", "untraced"])
def test_a_time_that_is_ignored_makes_no_forced_system(plain):
    def f(u, p, t):
        return [u[1], p.mu * (1 - plain(u[0]) ** 2) * u[1] - u[0]]

    squared = {"x2": lambda u, p: u[0] ** 2}
    result = solve(f, [2, 0], {"mu": 1}, squared, dt=0.05, time=150, spinup=30)
    assert slopes(result)["mu"] == pytest.approx(VAN_DER_POL, abs=1e-4)
    assert result.eta["mu"].any() and verdicts(result) == {"exact"}


@pytest.mark.parametrize(
    ("f", "remedy"),
    [
        (lambda y, t, a=1: [a - y[0]], "tfirst=False"),
        (lambda y, t, a: [1 / (1 + a) - y[0]], "tfirst=False"),
        (lambda y, _, a: [1 / (1 + a) - y[0]], "tfirst=False"),
        (lambda t, y: [-x for x in y], r"from_scipy\(f, u0, params, objectives\)"),
        (lambda t, y, a: [a - y[0]], r"from_scipy\(f, u0, params, objectives\)"),
        (lambda t, y, a, b: [a - y[0]], "from_scipy"),
    ],
)
def test_scipys_orders_are_refused_with_the_remedy(f, remedy):
    with pytest.raises(parlss.InputError, match=remedy):
        solve(f, [1.0], {"a": 1})


def test_a_state_named_t_is_no_time():
    assert slopes(solve(lambda t, p: p.a - t, [1.0], {"a": 2}, time=50))["a"] == pytest.approx(1)


@pytest.mark.parametrize("plain", [lambda x: x, untraceable], ids=["traced", "untraced"])
def test_a_parameter_that_nothing_reads_draws_a_warning(plain):
    result = solve(lambda u, p: [p.a - plain(u[0])], [0], {"a": 1, "b": 2}, dt=0.5, time=50)
    assert warns(result, "nothing reads the parameter b")


def test_the_chosen_step_does_not_jump_over_a_saturated_enzyme():
    result = solve(lambda u, p: p.supply - u - u / (0.001 + u), [1.0], {"supply": 0.5}, dt=None)
    assert result.mean["x"] == pytest.approx(0.000996024, rel=1e-5)
    assert slopes(result)["supply"] == pytest.approx(0.0039683, rel=1e-4)


def test_the_chosen_step_does_not_run_away_into_a_clamp():
    def f(u, p):
        x = np.maximum(u[0], 0)
        fed = x / (x + 0.05)
        return [x * (1 - x) - 0.3 * fed * u[1], u[1] * (fed - p.d) / 30]

    result = solve(f, [2, 0.1], {"d": 0.8}, dt=None, time=60_000)
    assert result.mean["x"] == pytest.approx(0.7843, abs=1e-3)
    assert slopes(result)["d"] == pytest.approx(0.9688, abs=0.01) and verdicts(result) == {"exact"}


def test_the_chosen_step_resolves_a_forcing_whose_period_is_round():
    def f(u, p, t):
        return [p.a * np.sin(2 * np.pi * t) ** 2 - u[0] / 20]

    assert slopes(solve(f, [0.0], {"a": 1}, dt=None, time=10_000))["a"] == pytest.approx(
        10, rel=1e-4
    )


def test_stiffness_and_a_jump_are_named():
    def oregonator(u, p):  # Field and Noyes, 1974
        x, y, z = u
        return [
            77.27 * (y + x * (1 - 8.375e-6 * x - y)),
            (p.f * z - (1 + x) * y) / 77.27,
            0.161 * (x - z),
        ]

    def relay(u, p):
        return [u[1], -u[0] - p.c * np.sign(u[2]) * u[1], u[1] ** 2 - np.exp(-(u[0] ** 2))]

    with pytest.raises(parlss.ComputationError, match="stiff"):
        solve(oregonator, [1, 2, 3], {"f": 1}, dt=None)
    result = solve(relay, [0.5, 1, 0.1], {"c": 1}, dt=None, time=300)
    assert warns(result, "f jumps") and verdicts(result) == {"unreliable"}


def test_equal_units_leave_their_unstable_synchrony_and_keep_a_stable_one():
    def pair(u, p):
        a, b = u[:3], u[3:]
        return np.r_[lorenz(a, p) + p.c * (b - a), lorenz(b, p) + p.c * (a - b)]

    gap = {"gap": lambda u, p: (u[0] - u[3]) ** 2}
    weak, strong = (solve(pair, [1, 1, 20] * 2, {"a": 28, "c": c}, gap, time=300) for c in (0.1, 2))
    assert weak.mean["gap"] > 50 and warns(weak, "unstable set")
    assert strong.mean["gap"] == 0 and not strong.warnings


def test_an_absent_species_invades():
    def f(u, p):
        return [u[0] * (1 - u[0] - u[1]), u[1] * (u[0] - p.d)]

    result = solve(f, [0.5, 0], {"d": 0.4}, dt=0.05, time=500)
    assert result.mean["x"] == pytest.approx(0.4) and slopes(result)["d"] == pytest.approx(1)
    assert warns(result, "unstable fixed point")


@pytest.mark.parametrize(("scheme", "wall"), [("shooting", 0), ("subspace", 0), ("shooting", 1)])
def test_a_cycle_over_many_decades_needs_no_regularisation(scheme, wall):
    def f(u, p):
        x, y = u[0] - p.s, u[1]
        eaten = x * y / (1 + x)
        return [x * (1 - x / 15) - eaten, eaten - p.d * y]

    result = solve(f, [1 + wall, 1], {"d": 0.5, "s": wall}, dt=0.02, time=10_000, scheme=scheme)
    assert slopes(result) == pytest.approx({"d": 13.530, "s": 1}, abs=2e-3)
    assert not any(result.regularization.values()) and verdicts(result) == {"exact"}


def test_a_regularisation_that_distorts_the_answer_is_caught_by_the_run_itself():
    result = parlss.sensitivity("vanderpol", regularization=10)
    assert abs(slopes(result)["mu"] - VAN_DER_POL) > 0.01
    assert verdicts(result) == {"unreliable"} and warns(result, "γ = 10")


def test_an_angle_need_not_be_wrapped():
    def circle(u, p):
        return u + 0.333 + p.k / (2 * np.pi) * np.sin(2 * np.pi * u)

    cosine = {"c": lambda u, p: np.cos(2 * np.pi * u[0])}
    free, wrapped = (
        solve(f, [0.0], {"k": 12}, cosine, None, discrete=True, check=False)
        for f in (circle, lambda u, p: circle(u, p) % 1)
    )
    margin = 4 * np.hypot(free.stderr["c"]["k"], wrapped.stderr["c"]["k"])
    assert slopes(free)["k"] == pytest.approx(slopes(wrapped)["k"], abs=margin)
    assert not free.warnings and not wrapped.warnings


def test_a_rotating_phase_has_adlers_frequency():
    def rate(u, p):
        return p.w - np.sin(u[0])

    result = solve(
        lambda u, p: [rate(u, p)], [0.0], {"w": 1.5}, {"rate": rate}, None, trajectories=2
    )
    assert slopes(result)["w"] == pytest.approx(1.5 / np.sqrt(1.5**2 - 1), rel=1e-3)
    assert verdicts(result) == {"exact"}


@pytest.mark.parametrize(
    "gate",
    [
        lambda x: 1 / (1 + np.exp(-100 * x)),
        lambda x: 1 / np.cosh(100 * x) ** 2,
        lambda x: x * np.sqrt(np.maximum(x, 0)),
        lambda x: np.maximum(x, 0) ** 0.3,
        lambda x: 1 / (1 + (2 / np.maximum(x, 0)) ** 4),
    ],
)
def test_a_switch_that_is_fully_off_has_no_slope(gate):
    result = solve(lambda u, p: p.a - u + gate(u), [-5.0], {"a": -8.0}, time=50)
    assert slopes(result)["a"] == pytest.approx(1) and not result.warnings


@pytest.mark.parametrize("size", [2, 30])
def test_quadratic_drag_may_come_to_rest(size):
    result = solve(lambda u, p: -p.k * u - np.linalg.norm(u) * u, np.ones(size), {"k": 1}, dt=0.1)
    assert slopes(result)["k"] == pytest.approx(0, abs=1e-12)


def test_a_symmetric_cycle_draws_no_alarm():
    def f(u, p):
        x = u[0] - p.s
        return [u[1], p.mu * (1 - x * x) * u[1] - 3 * np.sin(x / 3)]

    result = solve(f, [2, 0], {"mu": 1, "s": 0}, dt=0.05, time=150, spinup=30)
    assert slopes(result) == pytest.approx({"mu": 0, "s": 1}, abs=1e-3) and not result.warnings


def test_an_arrays_running_estimate_is_the_same_in_both_modes():
    mean = {"mean": lambda u, p: u.mean()}
    for mode in ("tangent", "adjoint"):
        result = solve(
            lambda u, p: p.F - u, np.zeros(4), {"F": np.ones(4)}, mean, time=50, mode=mode
        )
        np.testing.assert_allclose(result.history["running"][-60:], 0.25, atol=1e-6)
        assert abs(result.history["running"]).max() < 0.3
    panel = result.plot().axes[0]
    assert "fixed point" in panel.get_title() and panel.lines[0].get_marker() == "o"


SOME = (
    "hastings_powell",
    "hodgkin_huxley",
    "josephson_junction",
    "yamada",
    "ikeda",
    "moore_spiegel",
)


@pytest.mark.parametrize("system", [x for x in zoo.SYSTEMS if x.name in SOME], ids=lambda x: x.name)
def test_published_systems_are_right_with_no_step_given(system):
    assert set(zoo.visit(system)[0]) == {"right", "seeds agree"}
