"""Error bars, regularisation and warnings."""

import error_coverage
import numpy as np
import pytest
from systems import assert_same, flat, lorenz, warns

import parlss
from parlss.core.grid import Grid
from parlss.core.text import measured
from parlss.runtime.team import Team
from parlss.shadowing.average import Average


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
@pytest.mark.long
def test_two_standard_errors_cover_the_long_run_value(mode):
    # For a true 95 %, 80 runs fall under 85 % about once in two thousand.
    for name, (covered, width) in error_coverage.measure(mode, seeds=80).items():
        assert covered >= 0.85, name
        assert width < 2, name


@pytest.mark.parametrize("memory", [0.0, 0.9])
def test_the_error_of_a_correlated_series_is_its_true_scatter(memory):
    from scipy.signal import lfilter

    n, noise = 4000, np.random.default_rng(0).standard_normal((4001, 600))
    # The difference stands for the part of a sensitivity's series that is a time derivative.
    series = lfilter([1], [1, -memory], noise[1:], axis=0) + 5 * np.diff(noise[::-1], axis=0)
    average = Average("taper", Grid(n, 1), range(n), 1 / (1 - memory), Team())
    bins = average.weighted(series)
    assert 0.92 < np.mean(abs(bins.sum(axis=0)) < 2 * average.error(bins)) < 0.99


def test_a_short_run_gives_no_error_bar_and_says_so():
    result = parlss.sensitivity("lorenz63", time=5)
    assert np.isnan(flat(result.stderr)).all() and result.to_dict()["stderr"]["z"]["rho"] is None
    assert warns(result, "too short") and "± ?" in str(result)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.017042, 0.00031, "1.0170 ± 0.0003"),
        (-1.65962, 0.0147, "-1.660 ± 0.015"),
        (23549.2, 310, "23500 ± 300"),
        (-0.00001, 0.04, "0.00 ± 0.04"),
        (1.2344e-9, 3e-12, "(1.234 ± 0.003)e-9"),
        (0.0, 0.0, "0 ± 0"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert measured(value, error) == text


@pytest.mark.parametrize("seed", range(10))
def test_lorenz96_is_regularised_with_no_alarm(seed):
    result = parlss.sensitivity("lorenz96", time=500, seed=seed)
    assert result.sensitivity["mean"]["F"] == pytest.approx(0.109, abs=0.025)
    assert result.regularization["F"] > 0 and not result.warnings
    assert result.trust == {"mean": {"F": "partial"}, "energy": {"F": "partial"}}


def test_forcing_no_regularisation_is_called_unreliable():
    assert warns(parlss.sensitivity("lorenz96", time=500, regularization=0), "unreliable")


def test_kuramoto_sivashinsky_matches_its_reference():
    assert parlss.sensitivity("ks", time=1000).sensitivity["mean"]["c"] == pytest.approx(
        -1, abs=0.02
    )


@pytest.mark.parametrize("scheme", ["trapezoid", "shooting", "subspace"])
def test_a_clean_system_is_left_alone(scheme):
    for seed in range(5):
        automatic, none = (
            parlss.sensitivity("lorenz63", time=300, scheme=scheme, seed=seed, regularization=x)
            for x in ("auto", 0)
        )
        assert automatic.sensitivity == none.sensitivity
        assert not automatic.warnings and not none.warnings


def test_a_given_regularisation_is_used_and_biases_a_clean_system():
    results = [parlss.sensitivity("lorenz63", wrt="z0", regularization=x) for x in (0, 1e-3, 0.1)]
    none, small, large = (abs(1 - result.sensitivity["z"]["z0"]) for result in results)
    assert results[2].regularization == {"z0": 0.1}
    assert 10 * none < small < large / 10


def test_a_slow_mode_driven_in_bursts_is_not_mistaken_for_a_tangency():
    def f(u, p):
        return [*lorenz(u[:3], p), p.gain * np.exp(u[2] - 45) - 0.05 * u[3]]

    model = parlss.Model(f, [1, 1, 20, 0], {"a": 28, "gain": 1}, {"w": lambda u, p: u[3]}, 0.01)
    result = parlss.sensitivity(model, wrt="gain", time=10_000)
    assert result.sensitivity["w"]["gain"] == pytest.approx(result.mean["w"], rel=1e-3)
    assert not result.warnings


def model_of(f, u0, objective=lambda u, p: u[0] ** 2, dt=0.02, **keywords):
    return parlss.Model(f, u0, {"a": 1}, {"J": objective}, dt, **{"time": 400} | keywords)


def bistable(u0):
    return model_of(lambda u, p: p.a * u - u**3, [u0])


def filtered(rate):
    """The last variable follows z at this rate, so it has z's mean."""

    def f(u, p):
        return [*lorenz(u[:3], p), rate * (u[2] - u[3])]

    return parlss.Model(f, [1, 1, 20, 23.55], {"a": 28}, {"J": lambda u, p: u[3]}, 0.01, time=1000)


def test_a_slow_mode_draws_no_warning_once_the_run_is_long_enough():
    result = parlss.sensitivity(filtered(0.01), time=20_000)
    assert result.sensitivity["J"]["a"] == pytest.approx(1.017, abs=0.002) and not result.warnings


def test_a_map_that_folds_is_not_called_conservative():
    logistic = parlss.Model(
        lambda u, p: p.r * u * (1 - u), 0.3, {"r": 3.8}, {"x": lambda u, p: u[0]}, discrete=True
    )
    assert not warns(parlss.sensitivity(logistic, time=2000), "no attractor")


DOUBTFUL = {
    "too large for RK4": lambda: parlss.sensitivity("lorenz63", dt=0.08),
    "too large for the trapezoid": lambda: parlss.sensitivity(
        "lorenz63", dt=0.06, scheme="trapezoid"
    ),
    "longer --spinup": lambda: parlss.sensitivity(
        model_of(
            lambda u, p: [u[1], 0.1 * p.a * (1 - u[0] ** 2) * u[1] - u[0]], [0.01, 0], spinup=0
        )
    ),
    "still drifts": lambda: parlss.sensitivity(model_of(lambda u, p: (p.a - u) / 300, [0])),
    "no attractor": lambda: parlss.sensitivity(
        model_of(lambda u, p: [u[1], -p.a * np.sin(u[0])], [1, 0])
    ),
    "conservative": lambda: parlss.sensitivity(
        model_of(lambda u, p: [u[0] * (p.a - u[1]), u[1] * (u[0] - 1)], [2, 1])
    ),
    "a quantity is conserved": lambda: parlss.sensitivity(
        model_of(lambda u, p: [u[1] - p.a * u[0], p.a * u[0] - u[1]], [1, 0]), set={"a": 2}
    ),
    "a mode is slow": lambda: parlss.sensitivity(filtered(0.01)),
    "unstable fixed point": lambda: parlss.sensitivity(bistable(0)),
    "different attractors": lambda: parlss.sensitivity(bistable(0), seed=1, trajectories=12),
    "'J' jumps": lambda: parlss.sensitivity(
        model_of(lambda u, p: lorenz(u, p), [1, 1, 20], lambda u, p: u[2] > 25, 0.01), set={"a": 28}
    ),
}


@pytest.mark.parametrize("phrase", DOUBTFUL)
def test_a_doubtful_result_carries_a_warning(phrase):
    with pytest.warns(parlss.ParlssWarning) as caught:
        result = DOUBTFUL[phrase]()
    assert warns(result, phrase)
    # From an unstable fixed point parlss moves on to an attractor, where the answer holds.
    assert ("unreliable" in flat(result.trust)) == (phrase != "unstable fixed point")
    assert (
        [str(warning.message) for warning in caught]
        == result.warnings
        == result.to_dict()["warnings"]
    )


def test_a_kink_is_not_called_a_jump():
    model = model_of(lorenz, [1, 1, 20], lambda u, p: np.maximum(u[2], 25) + abs(u[0]), 0.01)
    assert not parlss.sensitivity(model, set={"a": 28}).warnings


def test_many_trajectories_shrink_the_error_as_the_root_of_their_number():
    few, many = (
        parlss.sensitivity("lorenz63", time=200, wrt="beta", trajectories=n) for n in (10, 160)
    )
    assert 2.5 < few.stderr["z"]["beta"] / many.stderr["z"]["beta"] < 6
    assert abs(many.sensitivity["z"]["beta"] + 1.6596) < 3 * many.stderr["z"]["beta"] < 0.05
    assert not many.warnings


def test_a_seed_fixes_the_answer():
    a, b, c = (parlss.sensitivity("lorenz63", time=100, seed=seed) for seed in (1, 1, 2))
    assert_same(a.sensitivity, b.sensitivity, 0)
    assert a.mean != c.mean


@pytest.mark.parametrize(("leak", "verdict"), [(0.0, "unreliable"), (1.0, "partial")])
def test_a_conserved_total_is_noticed_in_chaos_that_needs_gamma(leak, verdict):
    def f(u, p):  # the ring stirs a reaction A ⇌ B, whose total sets the ring's forcing
        ring, a, b = u[:8], u[8], u[9]
        rate = a * (1 + ring[0] ** 2 / 20) - b
        advected = (np.roll(ring, -1) - np.roll(ring, 2)) * np.roll(ring, 1)
        return np.append(advected - ring + p.F + a + b, [-rate - leak * (a + b - 2), rate])

    u0 = np.append(np.sin(np.arange(8) ** 2), [1, 1])
    model = parlss.Model(f, u0, {"F": 7}, {"x": lambda u, p: u[:8].mean()}, 0.01, time=500)
    result = parlss.sensitivity(model, regularization=1e-4)
    assert result.trust == {"x": {"F": verdict}}
    assert any("conserved" in warning for warning in result.warnings) == (not leak)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("feed", [0.0, 1.0])
def test_a_conserved_product_is_noticed_in_chaos_that_needs_gamma(feed, seed):
    def f(u, p):  # a b keeps its value, or if it leaks returns to 1
        ring, a, b = u[:16], u[16], u[17]
        rate = p.s + 0.1 * ring.mean() - a
        advected = (np.roll(ring, -1) - np.roll(ring, 2)) * np.roll(ring, 1)
        pair = [a * rate, p.leak * (1 - a * b) - b * rate]
        return np.append(advected - ring + 8 + feed * (b - 0.8), pair)

    u0 = np.append(np.sin(np.arange(16) ** 2), [1, 1])
    objectives = {"J": lambda u, p: u[:16].mean() + 0.05 * u[17]}
    model = parlss.Model(f, u0, {"s": 1, "leak": 0}, objectives, 0.01, time=2000, spinup=50)
    conserving, leaking = (
        parlss.sensitivity(model, wrt="s", set={"leak": leak}, seed=seed) for leak in (0, 1)
    )
    assert conserving.trust["J"]["s"] == "unreliable" and warns(conserving, "conserved")
    assert leaking.trust["J"]["s"] == "partial" and not leaking.warnings
    # On the attractor b = 1/a, and the ring's mean gains 0.11 to 0.135 for each unit of forcing.
    expected = pytest.approx(-0.66 * (0.05 + 0.12 * feed), abs=3 * leaking.stderr["J"]["s"] + 0.01)
    assert leaking.sensitivity["J"]["s"] == expected


@pytest.mark.parametrize("gamma", ["auto", 1e-4])
def test_a_phase_that_chaos_drives_is_not_taken_for_a_conserved_quantity(gamma):
    def f(u, p):
        x, y, z, a, b = u
        turning = 1 + 0.05 * z
        growing = 1 - a * a - b * b
        rotor = [growing * a - turning * b, growing * b + turning * a]
        return [10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z, *rotor]

    objectives = {"z": lambda u, p: u[2], "a2": lambda u, p: u[3] ** 2}
    model = parlss.Model(f, [1, 1, 20, 1, 0], {"rho": 28}, objectives, 0.01, time=1000, spinup=50)
    result = parlss.sensitivity(model, regularization=gamma)
    assert not result.warnings
    assert result.sensitivity["a2"]["rho"] == pytest.approx(0, abs=2e-3)


def test_a_near_tangency_is_not_taken_for_a_slow_mode():
    ks = parlss.builtin("ks", 63)
    params = {"c": 0.5, "shift": 0}
    model = parlss.Model(
        lambda u, p: ks.f(u - p.shift, p), ks.u0, params, {"J": lambda u, p: u.mean()}, 0.1
    )
    result = parlss.sensitivity(model, wrt="shift", time=2000, spinup=300)
    assert result.sensitivity["J"]["shift"] == pytest.approx(1, abs=1e-3)
    assert result.trust["J"]["shift"] == "partial" and not result.warnings
