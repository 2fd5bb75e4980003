"""The paper's scheme against the paper's case, a dense solve and the SciPy baseline."""

import baseline
import numpy as np
import pytest
from systems import EXACT, states_of, with_exact_answers

import parlss

PAPER = {"scheme": "trapezoid", "window": "none", "regularization": 0}
CASE = {"set": {"rho": 25}, "dt": 0.02, "wrt": "z0"} | PAPER


@pytest.mark.parametrize(("alpha", "tolerance"), [(100, 0.01), (1e16, 0.002)])
def test_the_papers_case_is_close_to_one(alpha, tolerance):
    result = parlss.sensitivity("lorenz63", time=100, alpha=alpha, **CASE)
    assert result.sensitivity["z"]["z0"] == pytest.approx(1, abs=tolerance)
    assert result.solver["iterations"] <= 5


@pytest.mark.parametrize("solver", ["petsc", "direct"])
@pytest.mark.petsc
def test_v_is_exact_in_mid_trajectory_when_time_cannot_dilate(solver):
    result = parlss.sensitivity("lorenz63", time=400, alpha=1e16, solver=solver, **CASE)
    assert np.linalg.norm(result.v["z0"][len(result.t) // 2] - [0, 0, 1]) < 1e-10
    assert result.solver["iterations"] <= 5


@pytest.mark.parametrize(
    ("name", "wrt", "steps"), [("lorenz63", "rho", 3000), ("lorenz96", "F", 300), ("ks", "c", 60)]
)
def test_it_matches_the_scipy_baseline(name, wrt, steps):
    model, case = parlss.builtin(name), baseline.CASES[name]
    u = states_of(model, steps)
    expected = baseline.sensitivity(case.f, case.objective, u, case.parameter, case.dt)
    for mode in ("tangent", "adjoint"):
        result = parlss.sensitivity(model, trajectory=u, wrt=wrt, mode=mode, **PAPER)
        assert result.sensitivity[model.objectives[0]][wrt] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_v_and_eta_match_a_dense_kkt_solve(gamma):
    n, h, alpha, case = 150, 0.01, 7.0, baseline.CASES["lorenz63"]
    result = parlss.sensitivity(
        "lorenz63", time=n * h, alpha=alpha, wrt="rho", **PAPER | {"regularization": gamma}
    )
    Df, forcing = baseline.d_state(case.f, result.u, 28), baseline.d_parameter(case.f, result.u, 28)
    C = np.zeros((n, 3, 3 * (n + 1) + n))
    for i in range(n):
        C[i, :, 3 * i : 3 * i + 6] = np.hstack(
            [-np.eye(3) / h - Df[i] / 2, np.eye(3) / h - Df[i + 1] / 2]
        )
        C[i, :, 3 * (n + 1) + i] = -(result.u[i + 1] - result.u[i]) / h
    C, W = (
        C.reshape(3 * n, -1),
        np.diag(np.r_[[0.5] * 3, [1] * 3 * (n - 1), [0.5] * 3, [alpha] * n]),
    )
    K = np.block([[W, C.T], [C, -gamma * np.eye(3 * n)]])
    x = np.linalg.solve(K, np.append(np.zeros(len(W)), baseline.midpoints(forcing)))
    np.testing.assert_allclose(
        np.append(result.v["rho"], result.eta["rho"]), x[: len(W)], atol=1e-8
    )


@pytest.mark.parametrize("name", ["rossler", "shimizu_morioka"])
def test_exact_answers_hold_to_second_order(name):
    model = with_exact_answers(name)
    result = parlss.sensitivity(
        model, time=3000, scheme="trapezoid", wrt=list(EXACT), regularization=0
    )
    for parameter, exact in EXACT.items():
        assert result.sensitivity["J"][parameter] == pytest.approx(exact, abs=10 * model.dt**2)
