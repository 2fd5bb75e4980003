"""The command, as a process and under mpiexec."""

import json
import subprocess

import pytest
from commands import ENVIRONMENT, LORENZ, ROOT, answer, refusal, run

QUICK = ("solve", "lorenz63", "--time", 50)
# Runs the command as if the named packages were not installed.
WITHOUT = (
    "import sys; sys.modules.update(dict.fromkeys(sys.argv.pop(1).split(',')));"
    "from parlss.cli import main; sys.exit(main())"
)


@pytest.mark.petsc
def test_the_run_script_alone_solves_the_papers_case(tmp_path):
    done = subprocess.run(
        [ROOT / "scripts/run"], cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert (
        "petsc minres" in done.stdout
        and "ranks 2" in done.stdout
        and "Try next" in done.stdout
        and "partial: the ± covers the shadowing part" in done.stdout
    )
    assert float(done.stdout.split("d<z>/dz0")[1].split()[0]) == pytest.approx(1, abs=1e-4)


@pytest.mark.petsc
def test_json_is_alone_on_standard_output(tmp_path):
    (tmp_path / "chatty.py").write_text(LORENZ + "print('hello')\nother = model\n")
    words = ("solve", "chatty.py:other", "--time", 50, "--set", "rho=56/2", "--json")
    done = run(*words, "--", "-ksp_monitor", "-log_view", ranks=2, cwd=tmp_path)
    found = json.loads(done.stdout)
    assert found["sensitivity"]["z"]["rho"] == pytest.approx(1.017, abs=0.02)
    assert (found["ranks"], found["steps"], found["warnings"]) == (2, 5000, [])
    assert found["solver"].items() >= {"backend": "petsc", "ksp": "minres"}.items()
    assert found["seconds"]["total"] > 0 and found["stderr"]["z"]["rho"] > 0
    assert (
        "hello" in done.stderr and "KSP Residual norm" in done.stderr and "MatMult" in done.stderr
    )


def test_an_array_parameter_gives_a_list(tmp_path):
    text = """import parlss
model = parlss.Model(lambda u, p: p.a**2 - u, [0, 0], {"a": [1, 1]}, {"J": lambda u, p: u.sum()})
"""
    (tmp_path / "m.py").write_text(text)
    assert answer("solve", tmp_path / "m.py", "--set", "a=2,3")["sensitivity"]["J"][
        "a"
    ] == pytest.approx([4, 6])


@pytest.mark.petsc
@pytest.mark.long
def test_thirty_two_ranks_give_the_one_rank_answer():
    words = ("solve", "lorenz63", "--wrt", "rho", "--time", 200, "--no-check")
    many, one = answer(*words, ranks=32), answer(*words)
    assert many["sensitivity"]["z"] == pytest.approx(one["sensitivity"]["z"], abs=1e-9)
    assert many["ranks"] == 32 and many["solver"]["iterations"] <= 5


def test_importing_starts_nothing_and_prints_nothing():
    code = (
        "import sys, parlss; assert not {'mpi4py.MPI', 'petsc4py', 'matplotlib'} & set(sys.modules)"
    )
    done = run(program=("-c", code))
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("missing", ["petsc4py", "petsc4py,mpi4py"])
def test_it_runs_without_petsc_or_mpi(missing):
    program = ("-c", WITHOUT, missing)
    found = answer(*QUICK, program=program)
    assert found["solver"]["backend"] == "direct"
    assert found["sensitivity"]["z"]["z0"] == pytest.approx(1, abs=0.01)
    assert "--solver direct" in refusal(run(*QUICK, "--solver", "petsc", program=program), 2)


@pytest.mark.petsc
def test_repeated_calls_leak_no_petsc_objects():
    code = "import parlss\nfor x in range(4): parlss.sensitivity('lorenz63', set={'rho': 26 + x})"
    log = run(program=("-c", code), env={"PETSC_OPTIONS": "-log_view"}).stdout
    for kind in ("Matrix", "Vector", "Krylov Solver", "Preconditioner"):
        made, destroyed = next(
            x.split(kind)[1] for x in log.splitlines() if x.strip().startswith(kind + " ")
        ).split()[:2]
        assert made == destroyed != "0"


@pytest.mark.parametrize(
    ("words", "status", "phrase"),
    [
        (("solve", "lorenz"), 2, "lorenz63, lorenz96, ks, vanderpol"),
        ((*QUICK, "--time", "soon"), 2, "--time"),
        ((*QUICK, "--set", "rho"), 2, "NAME=NUMBER"),
        ((*QUICK, "--dt", 0.5), 1, "try a smaller --dt than 0.5"),
        ((*QUICK, "--", "-ksp_type", "nonsense"), 2, "nonsense"),
        ((*QUICK, "--", "-pc_type", "none", "-ksp_max_it", 2), 1, "did not converge"),
        ((*QUICK, "--output", "/nowhere/r.h5"), 2, "cannot write /nowhere/r.h5"),
        (("sweep", "lorenz63", "--vary", "rho=1:2"), 2, "FIRST:LAST:COUNT"),
        (("plot", "absent.h5"), 2, "cannot read absent.h5"),
    ],
)
@pytest.mark.petsc
def test_bad_input_gets_one_message_from_three_ranks(words, status, phrase):
    done = run(*words, ranks=3)
    assert phrase in refusal(done, status) and not done.stdout


def test_a_model_file_that_raises_on_one_rank_shows_the_users_line(tmp_path):
    (tmp_path / "m.py").write_text(
        "from mpi4py import MPI\nx = 1 / (MPI.COMM_WORLD.rank - 1)\n" + LORENZ
    )
    message = refusal(run("solve", tmp_path / "m.py", ranks=3), 2)
    assert "ZeroDivisionError" in message and "m.py, line 2: x = 1 /" in message


def test_a_failure_on_one_rank_stops_the_others_in_the_middle_of_long_work(tmp_path):
    # Rank 0 alone would outlast the time limit.
    (tmp_path / "m.py").write_text("""
import numpy as np, parlss, time
from mpi4py import MPI
calls = []
def step(u, p, n):
    calls.append(n)
    if MPI.COMM_WORLD.rank and len(calls) > 500:
        raise MemoryError("no room")
    time.sleep(0.002 * (len(calls) > 500))
    return u / 2**n + p.a, np.full(n, u[0])
model = parlss.Stepper(step, [1], {"a": 1}, ["u"], time=1e6, spinup=10, discrete=True)
""")
    assert "no room" in refusal(run("solve", tmp_path / "m.py", "--trajectories", 2, ranks=2), 1)


def test_tasks_that_each_see_a_world_of_one_are_refused():
    srun = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_NTASKS": "2"}
    assert "srun --mpi=" in refusal(run(*QUICK, env=srun | {"SLURM_PROCID": "0"}), 2)
    other = run(*QUICK, env=srun | {"SLURM_PROCID": "1"})
    assert (other.returncode, other.stderr) == (2, "")
    assert run("models", env={"SLURM_NTASKS": "2", "SLURM_PROCID": "0"}).returncode == 0


@pytest.mark.petsc
def test_models_and_doctor():
    assert answer("models")["lorenz96"]["params"] == {"F": 8}
    report = answer("doctor", ranks=2)
    assert (
        not report["problems"]
        and "a world of 2" in report["mpi"]
        and report["petsc"].startswith("3.")
    )


@pytest.mark.long
def test_results_can_be_plotted_alone_and_as_a_sweep(tmp_path):
    for rho in (28, 26):
        answer(
            *QUICK,
            "--set",
            f"rho={rho}",
            "--output",
            f"{rho}.h5",
            "--plot",
            "direct.png",
            cwd=tmp_path,
        )
    assert run("plot", "28.h5", cwd=tmp_path).returncode == 0
    joined = run(
        "plot", "28.h5", "26.h5", "--against", "rho", "-o", "s.png", "--csv", "a.csv", cwd=tmp_path
    )
    assert joined.returncode == 0
    answer("sweep", *QUICK[1:], "--vary", "rho=26:28:2", "--csv", "b.csv", ranks=2, cwd=tmp_path)
    a, b = (
        [float(x.split(",")[5]) for x in (tmp_path / f).read_text().splitlines()[1:]]
        for f in ("a.csv", "b.csv")
    )
    assert a == pytest.approx(b, abs=1e-9)
    for name in ("direct.png", "28.png", "s.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
