"""Trajectories that go side by side in vector lanes give the answers that they give alone."""

import numpy as np
import pytest
from systems import CHAOS, assert_same, warns, with_exact_answers

import parlss
from parlss.pipeline import bundles, planner


def forced_lorenz(u, p, t):
    x, y, z = u
    return [10 * (y - x), x * (p.rho - z) - y + p.a * np.sin(3 * t), x * y - 8 / 3 * z]


def lorenz_with_probes(u, p):
    x, y, z = u[:3]
    probes = p.gains * np.array([x, y, z]) - 2 * u[3:]
    return np.append([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], probes)


def lorenz_with_a_slow_well(u, p):
    """Left to itself, LLVM fuses the last line differently in vectors."""
    x, y, z, well = u
    sinking = (well - well**3) / 5 + x / 999
    return [10 * (y - x), x * (26 + p.depth * well - z) - y, x * y - 8 / 3 * z, sinking]


Z = {"z": lambda u, p: u[2]}
BOTH = Z | {"last": lambda u, p: u[-1] ** 2}
CASES = {
    "tangent": ("lorenz63", {"wrt": "rho"}),
    "adjoint": ("lorenz63", {}),
    "direct": ("lorenz63", {"wrt": "sigma", "solver": "direct", "window": "hann"}),
    "given γ": ("lorenz63", {"wrt": "rho", "regularization": 1e-3}),
    "forced": (
        parlss.Model(forced_lorenz, [1, 1, 20], {"rho": 28, "a": 1}, Z, 0.01),
        {"regularization": 1e-2},
    ),
    "array": (
        parlss.Model(lorenz_with_probes, np.ones(6), {"gains": [1, 2, 3]}, BOTH, 0.01),
        {"mode": "tangent"},
    ),
}


@pytest.fixture
def bundled(monkeypatch):
    """Bundles at any length of run. Gives whether each of their trajectories stayed in."""
    stayed = []
    solve = bundles.Bundler.solve

    def counted(self, waiting):
        found = solve(self, waiting)
        stayed.extend(estimate is not None for estimate in found.values())
        return found

    monkeypatch.setattr(bundles.Bundler, "solve", counted)
    monkeypatch.setattr(bundles, "COMPILING_SECONDS", 0.0)
    return stayed


def assert_alike(a, b):
    assert_same(a.sensitivity, b.sensitivity, 1e-8)
    assert_same(a.stderr, b.stderr, 1e-8)
    assert a.mean == pytest.approx(b.mean, rel=1e-12)
    assert (a.warnings, a.trust, a.regularization) == (b.warnings, b.trust, b.regularization)


def both_ways(monkeypatch, model, **options):
    together = parlss.sensitivity(model, **options)
    monkeypatch.setattr(bundles, "WIDTHS", ())
    return together, parlss.sensitivity(model, **options)


@pytest.mark.parametrize("case", CASES)
def test_a_bundle_gives_what_its_trajectories_give_alone(bundled, monkeypatch, case):
    model, options = CASES[case]
    assert_alike(*both_ways(monkeypatch, model, time=300, trajectories=8, **options))
    assert sum(bundled) >= 5


def test_the_number_of_lanes_changes_nothing(bundled, monkeypatch):
    found = []
    for width in (4, 8, 16, 32):
        monkeypatch.setattr(bundles, "WIDTHS", (width,))
        found.append(parlss.sensitivity("lorenz63", time=200, wrt="rho", trajectories=20))
        assert_alike(found[0], found[-1])
    assert sum(bundled) > 50
    assert found[0].sensitivity["z"]["rho"] == pytest.approx(1.017, abs=1e-3)


@pytest.mark.parametrize("name", ["shimizu_morioka", "halvorsen"])
def test_each_lane_finds_its_own_gamma(bundled, monkeypatch, name):
    model = with_exact_answers(name)
    together, alone = both_ways(monkeypatch, model, time=2000, wrt=["a", "shift"], trajectories=8)
    assert_alike(together, alone)
    assert sum(bundled) >= 5 and together.regularization["a"] > 0


def test_a_trajectory_with_a_warning_leaves_its_bundle(bundled, monkeypatch):
    model = with_exact_answers("shimizu_morioka")
    options = {"time": 2000, "wrt": "a", "trajectories": 8, "regularization": 0}
    together, alone = both_ways(monkeypatch, model, **options)
    assert_alike(together, alone)
    assert bundled and not all(bundled) and warns(together, "spikes")


def test_a_trajectory_on_another_attractor_gets_a_pilot_of_its_own(bundled, monkeypatch):
    piloted = []
    plan = planner.plan_for_scheme

    def counted(setup, index, loop):
        piloted.append(index)
        return plan(setup, index, loop)

    monkeypatch.setattr(planner, "plan_for_scheme", counted)
    parlss.sensitivity("lorenz63", time=200, trajectories=8)
    assert piloted == [0]
    bundled.clear()
    piloted.clear()
    # This chaos is transient: by the end of the spin-up, some trajectories have come to rest.
    options = {"set": {"rho": 23}, "wrt": "rho", "spinup": 300, "time": 100, "trajectories": 16}
    for seed in range(3):
        monkeypatch.setattr(bundles, "WIDTHS", (16,))
        together, alone = both_ways(monkeypatch, "lorenz63", seed=seed, **options)
        assert_alike(together, alone)
        assert together.trust["z"]["rho"] == "unreliable"
    assert any(bundled) and not all(bundled) and any(piloted)


@pytest.mark.parametrize("lanes", [4, 16])
@pytest.mark.parametrize("name", [*CHAOS, "forced", "well", "wide"])
def test_a_lane_has_the_bits_of_its_trajectory_alone(name, lanes):
    others = {
        "forced": CASES["forced"][0],
        "well": parlss.Model(lorenz_with_a_slow_well, [1, 1, 20, 0], {"depth": 12}, Z, 0.01),
        "wide": parlss.builtin("lorenz96"),
    }
    model = others.get(name) or with_exact_answers(name)
    dynamics = model.dynamics(model.parameter_values({}), [], model.objectives)[0]
    dynamics = dynamics.replace(dt=model.dt, rounds_as_in_lanes=True)
    starts = model.u0[:, None] + 0.01 * np.random.default_rng(0).random((len(model.u0), lanes))
    edges = np.arange(4) * 1000
    together = dynamics.orbit(starts, edges)[0]
    for lane in range(lanes):
        assert (together[..., lane] == dynamics.orbit(starts[:, lane], edges)[0]).all()


def test_a_bundle_is_saved_and_more_trajectories_extend_it(bundled, tmp_path):
    options = {"time": 200, "wrt": "rho"}
    parlss.sensitivity("lorenz63", trajectories=6, checkpoint=tmp_path, **options)
    assert len(list(tmp_path.glob("*/outcome"))) == 6 and len(bundled) == 5
    extended = parlss.sensitivity("lorenz63", trajectories=11, checkpoint=tmp_path, **options)
    assert len(bundled) == 10
    assert_alike(extended, parlss.sensitivity("lorenz63", trajectories=11, **options))
