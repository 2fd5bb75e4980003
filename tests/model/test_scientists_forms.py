"""Models as their owners already have them, and the habits of a notebook."""

import copy
import pickle
import re
from dataclasses import replace

import ks_spectral
import numpy as np
import pytest
from commands import ROOT, answer
from released_models import X2, oscillator
from scipy import sparse
from systems import assert_same

import parlss
from parlss.model.dynamics.parts import Scales

VAN_DER_POL = 0.1113984  # d<x²>/dμ at μ = 1, by brute force


def for_solve_ivp(t, y, mu, k):
    return np.array([y[1], mu * (1 - y[0] ** 2) * y[1] - k * y[0]])


def for_odeint(y, t, mu, k):
    return for_solve_ivp(t, y, mu, k)


def first(u, p):
    return u[0]


@pytest.mark.parametrize(("fun", "tfirst"), [(for_solve_ivp, True), (for_odeint, False)])
def test_scipys_forms_run_unchanged(fun, tfirst):
    model = parlss.Model.from_scipy(fun, [2, 0], {"mu": 1, "k": 1}, X2, tfirst, dt=0.02)
    result = parlss.sensitivity(model)
    assert result.sensitivity["x2"]["mu"] == pytest.approx(VAN_DER_POL, abs=1e-5)
    assert result.trust["x2"]["mu"] == "exact" and not result.warnings
    with pytest.raises(parlss.InputError, match=f"tfirst={tfirst}"):
        parlss.Model.from_scipy(fun, [2, 0], {"mu": 1, "k": 1}, X2, not tfirst)


def test_a_complex_state_has_the_radius_of_its_cycle():
    def stuart_landau(z, p):
        return (p.mu + 2j) * z - (1 + 0.5j) * abs(z) ** 2 * z

    model = parlss.Model(
        stuart_landau, [0.3 + 0.1j], {"mu": 0.7}, {"r2": lambda z, p: abs(z[0]) ** 2}, 0.02
    )
    result = parlss.sensitivity(model)
    assert result.sensitivity["r2"]["mu"] == pytest.approx(1, abs=1e-5) and not result.warnings


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_the_users_own_step_takes_a_stiff_flow(mode):
    h = 0.01

    def step(u, p):  # Heun's method for the oscillator; its fast follower relaxes exactly
        early = np.array(oscillator(u, p))
        slow = u[:2] + h / 2 * (early + np.array(oscillator(u[:2] + h * early, p)))
        return np.append(slow, slow[0] ** 2 + (u[2] - u[0] ** 2) * np.exp(-1e4 * h))

    model = parlss.Model(step, [2, 0, 4], {"mu": 1}, {"x2": lambda u, p: u[2]}, h, own_step=True)
    result = parlss.sensitivity(model, mode=mode)
    assert result.sensitivity["x2"]["mu"] == pytest.approx(VAN_DER_POL, abs=2e-4)
    assert result.trust["x2"]["mu"] == "exact" and not result.warnings


def test_the_spectral_example_has_the_tangents_of_the_same_step_as_a_black_box():
    found = []
    for model in (ks_spectral.model, ks_spectral.stepper):
        dynamics, doubts = model.dynamics(np.ones(1), ["nu"], ["energy"])
        dynamics = replace(dynamics, scales=Scales(np.ones(256), np.full(2, 1e-7)))
        v = np.cos(np.outer(ks_spectral.x, [1, 5, 0]))
        found.append(
            np.hstack(dynamics.propagate(model.u0[None], np.array([0, 100]), v, np.ones((1, 1))))
        )
        assert not doubts and dynamics.dilates
    np.testing.assert_allclose(*found, atol=1e-4)


def test_a_large_sparse_model_has_the_derivative_of_its_steady_state():
    size = 2000
    A = sparse.diags([1.0, -3.0, 1.0], [-1, 0, 1], (size, size), format="csc")
    model = parlss.Model(
        lambda u, p: A @ u + p.a, np.zeros(size), {"a": 1}, {"x": first}, 0.1, spinup=30
    )
    result = parlss.sensitivity(model, time=60, scheme="subspace")
    assert result.sensitivity["x"]["a"] == pytest.approx((np.sqrt(5) - 1) / 2, abs=1e-6)
    assert not result.warnings


def test_a_solved_model_can_be_pickled_copied_and_shown():
    model = parlss.Model(oscillator, [2, 0], {"mu": 1, "<b>": [1, 2]}, {"x": first}, 0.05, time=100)
    result = parlss.sensitivity(model, wrt="mu")
    assert pickle.dumps(model)
    assert parlss.sensitivity(copy.deepcopy(model), wrt="mu").sensitivity == result.sensitivity
    assert re.search(r"p\.mu +1\n", repr(model)) and "d<x>/dmu" in repr(result)
    assert "&lt;b&gt;" in model._repr_html_() and "<table>" in result._repr_html_()
    assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_exponents_need_no_objective():
    spectrum = parlss.lyapunov(parlss.Model(oscillator, [2, 0], {"mu": 1}, dt=0.02))
    assert spectrum.exponents == pytest.approx([0, -1.0594], abs=1e-3)
    assert "<table>" in spectrum._repr_html_()


def test_set_takes_an_entry_and_a_file(tmp_path):
    (tmp_path / "m.py").write_text(
        "import parlss\n"
        "model = parlss.Model(lambda u, p: p.F - u, [0] * 4, {'F': [1] * 4}, "
        "{'J': lambda u, p: u @ u}, 0.1, time=50)"
    )
    (tmp_path / "F.csv").write_text("0,1,2,3\n")
    found = answer("solve", "m.py", "--set", "F=F.csv", "--set", "F[3]=8", cwd=tmp_path)
    assert_same(found["sensitivity"], {"J": {"F": [0, 2, 4, 16]}}, 1e-6)
    model = parlss.Model(oscillator, [2, 0], {"F": np.zeros((2, 2))})
    assert model.parameter_values({"F[1, :]": [3, 4], "F[0,-1]": 2}).tolist() == [0, 2, 3, 4]
    with pytest.raises(parlss.InputError, match=r"outside F, whose shape is \(2, 2\)"):
        model.parameter_values({"F[2]": 1})


def test_the_tutorial():
    scope = {}
    text = (ROOT / "docs/tutorial.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), scope)
    assert scope["first"].sensitivity["z"]["rho"] == pytest.approx(1.017, abs=0.005)
    checked = scope["checked"]
    assert checked.result.trust["z"]["rho"] == "complete" and checked.agrees["z"]["rho"]
    assert scope["values"] == pytest.approx({"rho": 30, "beta": 3}, rel=0.01)
