"""Noise in equations and in steppers, against exact stationary densities."""

import numpy as np
import pytest
from commands import answer
from scipy.linalg import solve_continuous_lyapunov
from scipy.signal import lfilter
from scipy.stats import kstest
from systems import assert_same

import parlss
from parlss.compiler.llvm.noise import key_of, normal
from parlss.shadowing import response

MOMENTS = {"x": lambda u, p: u[0], "x2": lambda u, p: u[0] ** 2}
VARIANCE = {"variance": lambda mean, p: mean["x2"] - mean["x"] ** 2}
GRID = np.linspace(-5, 5, 20001)


def in_wells(a, b, s):
    density = np.exp(2 * (a * GRID**2 / 2 - GRID**4 / 4 + b * GRID) / s**2)
    return {"x": density @ GRID / density.sum()}


def noisy(f, g, params, objectives=MOMENTS, **keywords):
    return parlss.Model(f, 1.0, params, objectives, diffusion=g, **keywords)


LINEAR = noisy(lambda u, p: -p.k * u, lambda u, p: p.s, {"k": 1.0, "s": 1.0}, {"x2": MOMENTS["x2"]})
WELLS = noisy(
    lambda u, p: p.a * u - u**3 + p.b,
    lambda u, p: [p.s],
    {"a": 1.0, "b": 0.3, "s": 1.0},
    {"x": MOMENTS["x"]},
)
ROOT = noisy(
    lambda u, p: p.k * (p.m - u),
    lambda u, p: p.s * np.sqrt(np.maximum(u, 0)),
    {"k": 1.0, "m": 1.0, "s": 0.5},
    derived=VARIANCE,
)
EXACT = {
    "linear": (LINEAR, lambda k, s: {"x2": s * s / (2 * k)}),
    "wells": (WELLS, in_wells),
    "root": (ROOT, lambda k, m, s: {"x": m, "variance": m * s * s / (2 * k)}),
}
RING = """
import numpy as np, parlss
def ring(u, p):
    return np.roll(u, 1) - 2 * u + 0.3 * np.roll(u, -1) - p.cubic * u**3 + p.F
model = parlss.Model(
    ring, np.zeros(SIZE), {"F": np.ones(SIZE), "s": 0.5, "cubic": CUBIC},
    {"energy": lambda u, p: u[3] ** 2}, 0.05, diffusion=lambda u, p: p.s, time=2000,
)
"""


def ring(size=40, cubic=0.0):
    scope = {"SIZE": size, "CUBIC": cubic}
    exec(RING, scope)
    return scope["model"]


def test_the_noise_is_normal_and_independent():
    counts = np.arange(-200_000.0, 200_000.0)
    x, other = normal(key_of(0, 0), counts), normal(key_of(0, 1), counts)
    assert kstest(x, "norm").statistic < 0.005  # its shape is off by 0.002
    assert [np.mean(x**n) for n in (1, 2, 3, 4)] == pytest.approx([0, 1, 0, 3], abs=0.04)
    pairs = [other, *(np.roll(x, lag) for lag in (1, 2, 40, 1024))]
    assert max(abs(np.corrcoef(x, y)[0, 1]) for y in pairs) < 4 / np.sqrt(len(x))


@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("linear", "auto"),
        ("linear", "shadowing"),
        pytest.param("root", "shadowing", marks=pytest.mark.long),
        pytest.param("root", "auto", marks=pytest.mark.long),
        pytest.param("wells", "auto", marks=pytest.mark.long),
    ],
)
def test_the_bars_cover_the_exact_slopes_in_every_parameter(name, route):
    model, exact = EXACT[name]
    options = {"tolerance": 0.04} if route == "auto" else {"check": False}
    results = [parlss.sensitivity(model, response=route, seed=i, **options) for i in range(100)]
    counts = []
    for parameter, value in model.params.items():
        above, below = (exact(**model.params | {parameter: value + h}) for h in (1e-5, -1e-5))
        for j in above:
            gaps = [x.sensitivity[j][parameter] - (above[j] - below[j]) / 2e-5 for x in results]
            counts.append((np.abs(gaps) < [2 * x.stderr[j][parameter] for x in results]).sum())
    assert min(counts) >= 90, counts
    assert np.mean(counts) <= 99, counts


def test_additive_noise_has_weak_order_two():
    def bias(dt):
        options = {"dt": dt, "time": 2e6, "wrt": "s", "check": False, "block": round(5 / dt)}
        return parlss.sensitivity(LINEAR, **options).mean["x2"] - 0.5

    # Heun's own variance is that of x ← (1 − h + h²/2) x + (1 − h/2) √h ξ.
    for h in (0.8, 0.4):
        assert bias(h) == pytest.approx(
            h * (1 - h / 2) ** 2 / (1 - (1 - h + h * h / 2) ** 2) - 0.5, abs=0.0015
        )
    assert abs(bias(0.4)) < abs(bias(0.8)) / 4


def test_too_large_a_step_is_flagged():
    assert "may bias the means" in parlss.sensitivity(LINEAR, dt=0.8).warnings[0]
    assert parlss.sensitivity(LINEAR, dt=0.8, response="auto").trust["x2"]["k"] == "unreliable"
    assert not parlss.sensitivity(LINEAR, dt=0.05).warnings


def test_tangents_that_rest_on_rare_hops_are_not_vouched_for(monkeypatch):
    def verdicts():
        results = (parlss.sensitivity(WELLS, set={"s": 0.7}, check=False, seed=i) for i in range(8))
        return {result.trust["x"]["b"] for result in results}

    assert verdicts() == {"unreliable"}
    monkeypatch.setattr(response, "of_hopping", lambda *arguments: [])
    assert "exact" in verdicts()


@pytest.mark.parametrize("size", [40, 600])
def test_a_noisy_ring_gets_its_gradient_in_all_its_forcings(size):
    result = parlss.sensitivity(ring(size), wrt="F,s", scheme="auto", time=2000 * 40 / size)
    A = (
        np.roll(np.eye(size), 1, axis=0)
        - 2 * np.eye(size)
        + 0.3 * np.roll(np.eye(size), -1, axis=0)
    )
    exact = {"F": -2 / 0.7 * np.linalg.inv(A)[3]}
    exact["s"] = solve_continuous_lyapunov(A, -np.eye(size))[3, 3]
    assert result.options["mode"] == "adjoint"
    for name, slopes in exact.items():
        gaps = result.sensitivity["energy"][name] - slopes
        assert np.all(abs(gaps) < 3 * result.stderr["energy"][name] + 1e-3 * np.max(slopes))
        assert result.trust["energy"][name] == "exact"


@pytest.mark.petsc
@pytest.mark.parametrize(
    "words", [("--wrt", "F"), ("--wrt", "s", "--response", "auto", "--runs", 200)]
)
def test_any_number_of_ranks_replays_the_same_noise(tmp_path, words):
    (tmp_path / "m.py").write_text(RING.replace("SIZE", "40").replace("CUBIC", "0.2"))
    first, *others = (answer("solve", tmp_path / "m.py", *words, ranks=n) for n in (1, 2, 5))
    for other in others:
        assert_same(other["sensitivity"], first["sensitivity"], 1e-8)


def test_shared_noises_and_a_forcing():
    def f(u, p, t):
        return [-u[0] + p.a * np.cos(20 * t), -u[1]]

    def g(u, p):
        return [[1.0, 0.0, 0.0], [p.c, 0.0, 1.0]]

    objectives = {"xy": lambda u, p: u[0] * u[1], "in phase": lambda u, p, t: u[0] * np.sin(20 * t)}
    model = parlss.Model(f, [0.0, 0.0], {"a": 1.0, "c": 0.5}, objectives, diffusion=g)
    result = parlss.sensitivity(model, time=5000)
    assert result.sensitivity["xy"]["c"] == pytest.approx(0.5, abs=3 * result.stderr["xy"]["c"])
    assert result.sensitivity["in phase"]["a"] == pytest.approx(10 / 401, rel=0.005)


def test_an_untraced_model_has_the_same_noise():
    def opaque(u, p):
        return -p.k * np.array([float(repr(float(u[0])))])

    slow = noisy(opaque, lambda u, p: p.s, LINEAR.params, {"x2": MOMENTS["x2"]})
    options = {"dt": 0.1, "time": 100, "spinup": 10, "check": False}
    expected = parlss.sensitivity(LINEAR, **options)
    assert_same(parlss.sensitivity(slow, **options).sensitivity, expected.sensitivity, 1e-4)


@pytest.mark.jax
def test_jax_has_the_same_noise():
    import jax

    jax.config.update("jax_enable_x64", True)
    model = noisy(LINEAR.f, lambda u, p: p.s, LINEAR.params, {"x2": MOMENTS["x2"]}, backend="jax")
    options = {"dt": 0.1, "time": 300, "spinup": 10, "check": False}
    expected = parlss.sensitivity(LINEAR, **options)
    assert_same(parlss.sensitivity(model, **options).sensitivity, expected.sensitivity, 1e-8)


def test_noisy_chaos_is_partial_and_auto_finds_its_slope():
    lorenz = parlss.builtin("lorenz63")
    objectives = {"z": lambda u, p: u[2]}
    model = parlss.Model(
        lorenz.f, lorenz.u0, lorenz.params, objectives, diffusion=lambda u, p: 0.05
    )
    result = parlss.sensitivity(model, wrt="rho", time=1000)
    assert result.trust["z"]["rho"] == "partial"
    assert result.sensitivity["z"]["rho"] == pytest.approx(1.0, abs=0.1)
    result = parlss.sensitivity(model, wrt="rho", response="auto")
    assert result.sensitivity["z"]["rho"] == pytest.approx(1.0, abs=3 * result.stderr["z"]["rho"])


def test_a_noisy_model_is_fitted_and_resumes(tmp_path):
    fit = parlss.fit(LINEAR, {"x2": 0.3}, noise=0.005, wrt="s")
    assert fit.params["s"] == pytest.approx(0.6**0.5, abs=2 * fit.stderr["s"])
    first, again = (parlss.sensitivity(LINEAR, trajectories=2, checkpoint=tmp_path) for _ in "12")
    assert again.sensitivity == first.sensitivity != parlss.sensitivity(LINEAR).sensitivity


def advance(u, p, n, rng):
    a = np.exp(-0.1 * p.k)
    strength = np.sqrt((1 - a * a) / (2 * p.k))
    x = lfilter([strength], [1, -a], rng.standard_normal(n), zi=[a * u[0]])[0]
    return x[-1:], x * x


def stepper(step, **keywords):
    return parlss.Stepper(step, [0.3], {"k": 1.0}, ["x2"], 0.1, **keywords)


@pytest.mark.long
def test_a_stochastic_stepper_gets_a_generator():
    results = [
        parlss.sensitivity(stepper(advance, stochastic=True), tolerance=0.04, seed=i)
        for i in range(40)
    ]
    gaps = [(x.sensitivity["x2"]["k"] + 0.5) / x.stderr["x2"]["k"] for x in results]
    assert (np.abs(gaps) < 2).sum() >= 35


def test_counts_of_molecules_stay_whole():
    def births_and_deaths(u, p, n, *, rng):
        count, history = int(u["molecules"]), np.empty(n)
        assert count == u["molecules"]
        for i, births in enumerate(rng.poisson(p.rate * (1 - np.exp(-0.5)), n)):
            history[i] = count = rng.binomial(count, np.exp(-0.5)) + births
        return {"molecules": count}, history

    model = parlss.Stepper(
        births_and_deaths, {"molecules": 3}, {"rate": 5.0}, ["n"], stochastic=True
    )
    result = parlss.sensitivity(model)
    assert result.sensitivity["n"]["rate"] == pytest.approx(1, abs=3 * result.stderr["n"]["rate"])


def weakly_kicked_lorenz(u, p, n):
    (x, y, z), history = u, np.empty(n)
    for i, kick in enumerate(0.01 * np.random.default_rng(1).standard_normal(n)):
        x, y, z = (
            x + 0.05 * (y - x) + kick,
            y + (x * (28 * p.k - z) - y) / 200,
            z + (x * y - 8 / 3 * z) / 200,
        )
        history[i] = z
    return [x, y, z], history


@pytest.mark.parametrize(
    "model",
    [
        *(
            stepper(lambda u, p, n, i=i: advance(u, p, n, np.random.default_rng(i)))
            for i in range(4)
        ),
        stepper(lambda u, p, n, rng: advance(u, p, n, np.random.default_rng(0)), stochastic=True),
        parlss.Stepper(weakly_kicked_lorenz, [1, 1, 20], {"k": 1.0}, ["z"], 0.005),
        stepper(lambda u, p, n: advance(u, p, n, np.random.default_rng())),
        parlss.Model(lambda u, p: np.random.normal() - p.k * u, 1.0, {"k": 1.0}, MOMENTS),
    ],
)
def test_replayed_or_undeclared_noise_is_refused_with_the_remedies(model):
    with pytest.raises(parlss.InputError, match=r"diffusion=g.*stochastic=True.*Simulation"):
        parlss.sensitivity(model, response="auto")


def test_mistakes_are_refused():
    with pytest.raises(parlss.InputError, match="one more axis"):
        parlss.sensitivity(noisy(LINEAR.f, lambda u, p: [1.0, 2.0], LINEAR.params))
    with pytest.raises(parlss.InputError, match="stochastic=True"):
        noisy(LINEAR.f, lambda u, p: 1.0, LINEAR.params, discrete=True)
    with pytest.raises(parlss.InputError, match="so pass stochastic=True"):
        stepper(advance)
    with pytest.raises(parlss.InputError, match=r"diffusion=g\) has tangents"):
        parlss.sensitivity(stepper(advance, stochastic=True), response="shadowing")
    with pytest.raises(parlss.InputError, match="a model with noise has none"):
        parlss.sensitivity(LINEAR, response="full")
    with pytest.raises(parlss.ComputationError, match=r"np\.maximum"):
        parlss.sensitivity(noisy(ROOT.f, lambda u, p: 2 * np.sqrt(u), ROOT.params), dt=0.05)
