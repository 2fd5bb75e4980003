"""PETSC_OPTIONS are honoured, but may be meant for the user's simulator."""

import pytest
from commands import answer, refusal, run

pytestmark = pytest.mark.petsc

SOLVE = ("solve", "lorenz63", "--time", 100, "--wrt", "z0", "--no-check")


@pytest.mark.parametrize(
    ("options", "ranks"),
    [
        ("-ksp_type cg -pc_type gamg", 2),
        ("-pc_type ilu", None),
        ("-pc_type not_in_this_build", 3),
        ("-ksp_max_it 1 -pc_type jacobi -ksp_error_if_not_converged", 2),
    ],
)
def test_a_solve_that_fails_with_them_is_done_without(options, ranks):
    found = answer(*SOLVE, "--trajectories", 2, ranks=ranks, env={"PETSC_OPTIONS": options})
    assert found["sensitivity"]["z"]["z0"] == pytest.approx(1, abs=5e-3)
    assert found["solver"]["ksp"] == "minres"
    (warning,) = found["warnings"]
    assert "-pc_type" in warning and "done without them" in warning


def test_those_that_work_are_honoured():
    found = answer(*SOLVE, env={"PETSC_OPTIONS": "-ksp_type gmres"})
    assert found["solver"]["ksp"] == "gmres" and not found["warnings"]


def test_options_that_were_given_to_parlss_itself_still_fail():
    done = run(
        *SOLVE, "--", "-pc_type", "none", "-ksp_max_it", 3, env={"PETSC_OPTIONS": "-ksp_rtol 1e-9"}
    )
    assert "did not converge" in refusal(done, 1)
