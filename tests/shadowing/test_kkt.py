"""The KKT solver alone, on blocks that come from no model."""

import numpy as np
import pytest
from dense import check_against_dense

import parlss
from parlss.runtime.team import team_of
from parlss.shadowing.kkt import petsc
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.kkt.schur import NotDefinite
from parlss.shadowing.kkt.system import KKT

# The sizes reach each way of factoring: part of a tile, whole and partial tiles, and LAPACK.
SHAPES = [
    (9, 1, "identity"),
    (1, 3, "full"),
    (7, 8, "full"),
    (5, 15, "sparse"),
    (5, 21, "identity"),
    (3, 130, "identity"),
    (5, 130, "sparse"),
]


@pytest.mark.parametrize(("n", "m", "kind"), SHAPES)
@pytest.mark.petsc
def test_both_solvers_match_a_dense_solve_in_two_iterations(n, m, kind):
    with team_of(None) as team, petsc.options(team, []):
        for gamma in (0.0, 0.3):
            assert check_against_dense(n, m, kind, gamma, "petsc", team) == 2
            assert check_against_dense(n, m, kind, gamma, "direct", team) == 1


def test_a_singular_system_is_an_error():
    with team_of(None) as team, pytest.raises(NotDefinite, match="--regularization"):
        KKT(Blocks(np.zeros((4, 3, 3)), np.zeros((4, 3, 3)), np.zeros((4, 3))), team).factor(0.0)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("-ksp_type gmres", "gmres"),
        ("-pc_type none", "minres"),
        ("-ksp_type preonly -pc_type svd", "preonly"),
    ],
)
@pytest.mark.petsc
def test_petsc_options_choose_another_solver_for_one_call(options, method):
    keywords = {"time": 10, "wrt": "rho", "block": 25}
    other = parlss.sensitivity("lorenz63", petsc_options=options, **keywords)
    usual = parlss.sensitivity("lorenz63", **keywords)
    assert (other.solver["ksp"], usual.solver["ksp"]) == (method, "minres")
    assert usual.solver["iterations"] <= 5
    assert other.sensitivity["z"]["rho"] == pytest.approx(usual.sensitivity["z"]["rho"], abs=1e-8)


@pytest.mark.parametrize(
    "options", ["-pc_type none -ksp_max_it 3", "-ksp_type preonly -pc_type jacobi"]
)
@pytest.mark.petsc
def test_the_true_residual_catches_a_solve_that_did_not_converge(options):
    with pytest.raises(parlss.ComputationError, match="did not converge"):
        parlss.sensitivity("lorenz63", time=20, petsc_options=options)


@pytest.mark.parametrize("time", [1, 100, 10_000])
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
@pytest.mark.petsc
def test_minres_takes_at_most_five_iterations_for_any_length(time, mode):
    for scheme in ("shooting", "trapezoid"):
        solver = parlss.sensitivity("lorenz63", time=time, dt=0.02, mode=mode, scheme=scheme).solver
        assert (
            solver["backend"] == "petsc"
            and solver["iterations"] <= 5
            and solver["residual"] < 1e-10
        )
