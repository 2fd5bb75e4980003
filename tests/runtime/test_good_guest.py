"""Sharing a job with other code: PETSc, MPI, signals and the machine's limits.

Every program here starts in a process of its own, with no PETSc started beforehand.
"""

import os
import shutil
import signal
import stat
import subprocess
import sys
import time

import psutil
import pytest
from commands import MPIEXEC, ROOT, answer, finish, refusal, run, start

import parlss
from parlss.runtime import atomic, resources
from parlss.shadowing import estimate, trajectory
from parlss.studies import solve
from parlss.studies import verify as comparison

QUICK = 'parlss.sensitivity("lorenz63", time=50, wrt="rho"'
HALVING = """
import numpy as np, parlss, sys, os, signal
from mpi4py import MPI
calls = []
def step(u, p, n):
    calls.append(n)
    if MPI.COMM_WORLD.rank == 1 and len(calls) > 20:
        {}
    return u / 2**n + p.a, np.full(n, u[0])
model = parlss.Stepper(step, [1], {{"a": 1}}, ["u"], time=2000, spinup=10, discrete=True)
"""
PROGRAM = """
u, a, n = (float(open(f + ".txt").read()) for f in ("state", "params", "steps"))
history = [u := u / 2 + a for _ in range(int(n))]
open("history.txt", "w").write(" ".join(map(repr, history)))
open("new_state.txt", "w").write(repr(u))
"""


def printed(code, **keywords):
    done = run(program=("-c", f"import parlss\n{code}"), **keywords)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.petsc
def test_neither_sides_petsc_options_reach_the_other():
    out = printed(f"""
import numpy as np
from petsc4py import PETSc
options = PETSc.Options()
options["ksp_type"], options["pc_type"] = "cg", "jacobi"
assert {QUICK}).solver["ksp"] == "minres"
def step(u, p, n):
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setFromOptions()
    assert ksp.getType() == "cg"
    return u / 2**n + p.a, np.full(n, u[0])
model = parlss.Stepper(step, [1], {{"a": 1}}, ["u"], time=200, spinup=10, discrete=True)
assert parlss.sensitivity(model, petsc_options="-ksp_type gmres").solver["ksp"] == "gmres"
{QUICK}, petsc_options="-log_view -ksp_monitor")
assert options.getAll().keys() == {{"ksp_type", "pc_type"}}
""")
    assert "ParlssAssemble" in out and "KSP Residual norm" in out


@pytest.mark.parametrize("solver", ["auto", "petsc"])
@pytest.mark.petsc
def test_a_solve_on_one_rank_may_come_before_one_on_all(solver):
    code = f"""
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    alone = {QUICK}, comm=MPI.COMM_SELF, solver="{solver}")
    assert (alone.solver["backend"] == "petsc") == any("COMM_WORLD" in x for x in alone.warnings)
assert {QUICK}, solver="petsc").ranks == 2
from petsc4py import PETSc
assert PETSc.COMM_WORLD.size == 2 or "{solver}" == "petsc"
"""
    assert not printed(code, ranks=2)


def test_one_task_starts_no_mpi_and_runs_in_the_shell_of_an_allocation():
    shell = {"SLURM_JOB_ID": "7", "SLURM_JOBID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
    shell |= {"SLURM_STEP_ID": "4294967290", "SLURM_STEPID": "4294967290", "SLURM_NODELIST": "n1"}
    code = (
        f'{QUICK}, solver="direct")\nimport sys\nprint("mpi4py.MPI" in sys.modules, {QUICK}).ranks)'
    )
    assert printed(code, env=shell) == "False 1\n"


def test_an_exit_on_one_rank_ends_all_with_its_message(tmp_path):
    (tmp_path / "m.py").write_text(HALVING.format('sys.exit("solver diverged")'))
    assert "solver diverged" in refusal(run("solve", tmp_path / "m.py", ranks=2), 1)


def test_an_interrupt_on_one_rank_is_raised_on_all():
    code = HALVING.format("os.kill(os.getpid(), signal.SIGINT)")
    code += "try:\n    parlss.sensitivity(model)\nexcept KeyboardInterrupt:\n    print('told')"
    assert printed(code, ranks=2).count("told") == 2


def test_a_rank_that_fails_inside_the_simulators_own_messages_ends_the_job():
    code = """
import numpy as np, parlss, parlss.runtime.space
parlss.runtime.space.PATIENCE = 1.0
def start(comm):
    def step(u, p, n):
        if comm.rank:
            raise ValueError("the mesh is tangled")
        comm.Barrier()
    return step, [1.0]
parlss.sensitivity(parlss.Stepper.distributed(start, {"a": 1}, ["u"]), space_ranks=2)
"""
    done = run(program=("-c", code), ranks=2)
    assert done.returncode and done.stderr.count("ValueError: the mesh is tangled") == 1


@pytest.mark.parametrize(
    ("where", "call"),
    [
        (
            (trajectory, "estimate_trajectory"),
            lambda **x: parlss.sweep("lorenz63", "rho", [26, 28], **x),
        ),
        ((estimate, "_measure_means"), lambda **x: parlss.sensitivity("lorenz63", **x)),
        ((solve, "solution_of"), lambda **x: parlss.sensitivity("lorenz63", **x)),
        (
            (comparison, "runner_of"),
            lambda **x: parlss.verify("lorenz63", wrt="rho", brute_time=1e3, **x),
        ),
    ],
)
def test_a_signal_is_honoured_wherever_it_comes(where, call, tmp_path, monkeypatch):
    real, calls = getattr(*where), []

    def signalled(*arguments):
        calls.append(os.kill(os.getpid(), signal.SIGTERM))
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(parlss.Interrupted, match="SIGTERM"):
        patch.setattr(*where, signalled)
        call(time=100, checkpoint=tmp_path)
    assert len(calls) == 1 and call(time=100, checkpoint=tmp_path)


def external_model(folder, command, time):
    (folder / "m.py").write_text(
        f"import parlss\nmodel = parlss.Stepper(parlss.external({command!r}, timeout=60), [1], "
        f"{{'a': 1}}, ['u'], time={time}, spinup=1, discrete=True)"
    )
    return folder / "m.py"


def test_a_signal_that_also_kills_the_external_program_is_a_stop_not_a_failure(tmp_path):
    marker = tmp_path / "running"
    command = [
        sys.executable,
        "-S",
        "-c",
        f"import time; open({str(marker)!r}, 'w'); time.sleep(50)",
    ]
    process = start("solve", external_model(tmp_path, command, 100), "--checkpoint", tmp_path / "c")
    while not marker.exists() and process.poll() is None:
        time.sleep(0.05)
    for member in [*psutil.Process(process.pid).children(), process]:
        if member is process or "-S" in member.cmdline():
            member.send_signal(signal.SIGUSR1)
    done = finish(process)
    assert done.returncode == 75 and "stopped by SIGUSR1" in done.stderr


@pytest.mark.parametrize("launcher", [[], [str(MPIEXEC), "-n", "1"]])
def test_an_external_program_may_start_mpi_of_its_own(launcher):
    command = [*launcher, sys.executable, "-c", f"from mpi4py import MPI\n{PROGRAM}"]
    code = f"""
import numpy as np
from mpi4py import MPI
print(parlss.external({command!r}, timeout=60)(np.ones(1), [1.0], 2)[0][0])
"""
    assert printed(code, ranks=2).count("1.75") == 2


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_host_that_forbids_compiling_gets_the_python_path_and_is_told(ranks):
    if subprocess.call(
        [sys.executable, "-c", "import ctypes; exit(ctypes.CDLL(None).prctl(65, 1, 0, 0, 0))"]
    ):
        pytest.skip("this kernel has no PR_SET_MDWE")
    code = """
import ctypes
from mpi4py import MPI
ctypes.CDLL(None).prctl(65, 1, 0, 0, 0)
for scheme in ("shooting", "trapezoid"):
    result = parlss.sensitivity("vanderpol", time=60, dt=0.04, spinup=20, scheme=scheme)
    assert abs(result.sensitivity["x2"]["mu"] - 0.1114) < 0.01, result
    assert sum("forbids" in x for x in result.warnings) == 1
"""
    assert not printed(code, ranks=ranks)


@pytest.mark.long
def test_a_resumed_subspace_run_shares_what_is_left_among_its_new_ranks(tmp_path):
    code = HALVING.format("open(os.path.join(os.path.dirname(__file__), 'worked'), 'w')").replace(
        "    return u",
        "    if MPI.COMM_WORLD.size == 1 and len(calls) == 600:\n"
        "        os.kill(os.getpid(), 15)\n    return u",
    )
    (tmp_path / "m.py").write_text(code)
    words = (
        "solve",
        tmp_path / "m.py",
        "--block",
        1,
        "--time",
        400,
        "--checkpoint",
        tmp_path / "c",
    )
    assert run(*words).returncode == 75
    assert list((tmp_path / "c").glob("trajectory-0/work/subspace*"))
    assert answer(*words, ranks=3)["sensitivity"]["u"]["a"] == pytest.approx(2, abs=1e-5)
    assert (tmp_path / "worked").exists()


def test_the_memory_guard_counts_what_the_control_group_holds(tmp_path, monkeypatch):
    files = {"max": "1000000", "current": "700000", "stat": "anon 500000\ninactive_file 200000\n"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(text)
    monkeypatch.setattr(resources, "_control_group_limits", lambda: [tmp_path / "memory.max"])
    assert resources.memory_per_rank(2) == 250_000


def test_an_atomic_write_keeps_the_mode_and_clears_only_stale_parts(tmp_path):
    target = tmp_path / "r.h5"
    target.touch(0o600)
    code = f"import os\nwith parlss.runtime.atomic.replacing({str(target)!r}): os._exit(0)"
    printed(code)
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    with atomic.replacing(target) as outer:
        with atomic.replacing(target):
            assert len(list(tmp_path.glob(".*.partial"))) == 2
        outer.write(b"new")
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == (b"new", 0o600)
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.petsc
def test_options_come_from_a_file_and_the_environment_if_no_host_owns_petsc(tmp_path):
    (tmp_path / "my options").write_text("# a comment\n-ksp_type gmres\n")
    solve = ("solve", "lorenz63", "--time", 50, "--wrt", "rho")
    from_file = answer(*solve, "--", "-options_file", tmp_path / "my options")
    assert from_file["solver"]["ksp"] == "gmres"
    env = {"PETSC_OPTIONS": "-ksp_type gmres -mat_view ::ascii_info"}
    done = run(*solve, env=env)
    assert "petsc gmres" in done.stdout and "Mat Object" in done.stdout
    refusal(run(*solve, "--", "-options_file", tmp_path / "absent"), 2)
    hosted = f"from petsc4py import PETSc\nr = {QUICK})\nprint(r.solver['ksp'], r.warnings)"
    out = printed(hosted, env=env)
    assert "minres" in out and "-ksp_type, -mat_view in PETSC_OPTIONS was not used" in out


def test_a_test_that_fails_on_one_rank_ends_the_job_with_its_traceback(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_one.py").write_text(
        "from mpi4py import MPI\n"
        "def test_it():\n"
        "    assert MPI.COMM_WORLD.rank == 0\n"
        "    MPI.COMM_WORLD.Barrier()\n"
    )
    done = run(ranks=2, program=("-m", "pytest"), cwd=tmp_path)
    assert done.returncode and "assert 1 == 0" in done.stderr
