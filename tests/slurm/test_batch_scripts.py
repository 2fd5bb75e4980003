"""Every batch script under sbatch. scripts/test-slurm provides the cluster."""

import csv
import subprocess
import sys
import time

import pytest
import simulations
from commands import ENVIRONMENT, ROOT, answer, run
from systems import assert_same

import parlss
from parlss.runtime.launch import mpi

# Slow until the job has been requeued, so that the time limit is sure to come first.
SLOW_AT_FIRST = """
import os, time, numpy as np, parlss
slow = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
def step(u, p, n):
    time.sleep(0.002 * slow)
    history = np.empty(n)
    for i in range(n):
        u = np.array([(2 * u[0] + 1) % (2 * np.pi), u[1] / 4 + p.a**2 * np.cos(u[0]) ** 2])
        history[i] = u[1]
    return u, history
model = parlss.Stepper(step, [1, 0], {"a": 1}, ["y"], time=30_000, spinup=10, discrete=True)
"""
# Until the job has been requeued, the program is still running whenever the signal comes.
EXTERNAL = """
import os, sys, parlss, psutil
from mpi4py import MPI
here = os.path.dirname(__file__)
sockets = getattr(psutil.Process(), "net_connections", psutil.Process().connections)()
assert all(x.laddr.ip in ("127.0.0.1", "::1") for x in sockets), sockets
program = f'''
import glob, os, time
u, a, n = (float(open(f + ".txt").read()) for f in ("state", "params", "steps"))
is_last = os.environ.get("SLURM_ARRAY_TASK_ID", "1") == "1"
if "SLURM_RESTART_COUNT" in os.environ:
    open("{here}/restarted-{{}}".format(os.environ.get("SLURM_ARRAY_TASK_ID")), "w")
elif is_last and glob.glob("{here}/**/trajectory-0", recursive=True):
    open("{here}/working", "w")
    time.sleep(300)
while not is_last and not os.path.exists("{here}/restarted-1"):
    time.sleep(0.2)
history = [u := u / 2 + a for _ in range(int(n))]
open("history.txt", "w").write(" ".join(map(repr, history)))
open("new_state.txt", "w").write(repr(u))
'''
step = parlss.external([sys.executable, "-S", "-c", program], timeout=350)
model = parlss.Stepper(step, [1], {"a": 1}, ["u"], time=400, spinup=60, discrete=True)
"""


def slurm(*words, **keywords):
    assert "parlss-slurm" in ENVIRONMENT.get("SLURM_CONF", ""), (
        "run these through scripts/test-slurm"
    )
    plugin = "pmix" if mpi().get_vendor()[0] == "Open MPI" else "pmi2"
    env = ENVIRONMENT | {"PARLSS_ROOT": str(ROOT), "PARLSS_NAME": "a run", "SLURM_MPI_TYPE": plugin}
    return subprocess.check_output([str(word) for word in words], env=env, text=True, **keywords)


def submit(folder, script, *words, options=(), signalled=None):
    """Waits for the job to leave the queue, and gives its log.

    Once the file `working` appears, the job, with the suffix `signalled`, gets SIGUSR1.
    """
    job = slurm("sbatch", "--parsable", *options, ROOT / "slurm" / script, *words, cwd=folder)
    deadline = time.monotonic() + 400
    if signalled is not None:
        while not (folder / "working").exists() and slurm("squeue", "--noheader"):
            time.sleep(0.2)
        slurm("scancel", "--signal=USR1", job.strip() + signalled)
    while slurm("squeue", "--noheader"):
        assert time.monotonic() < deadline
        time.sleep(0.5)
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def test_a_solve(tmp_path):
    log = submit(tmp_path, "solve.sbatch", "lorenz63", "--trajectories", 3)
    assert "ranks 2" in log, log
    expected = parlss.sensitivity("lorenz63", trajectories=3)
    assert_same(parlss.load(tmp_path / "a run.h5").sensitivity, expected.sensitivity, 1e-9)


def test_a_solve_resumes_after_the_time_limits_signal(tmp_path):
    (tmp_path / "m.py").write_text(SLOW_AT_FIRST)
    log = submit(tmp_path, "solve.sbatch", "m.py", options=["--time", 3, "--signal", "USR1@130"])
    assert "stopped by SIGUSR1" in log and "requeueing" in log, log
    expected = answer("solve", tmp_path / "m.py", "--trajectories", "auto", ranks=2)
    assert_same(parlss.load(tmp_path / "a run.h5").sensitivity, expected["sensitivity"], 1e-9)


def test_an_external_programs_job_resumes_after_the_signal(tmp_path):
    (tmp_path / "m.py").write_text(EXTERNAL)
    log = submit(tmp_path, "solve.sbatch", "m.py", signalled="")
    assert "stopped by SIGUSR1" in log and "requeueing" in log, log
    assert parlss.load(tmp_path / "a run.h5").sensitivity["u"]["a"] == pytest.approx(2, abs=1e-5)


def test_one_array_task_resumes_while_the_other_runs_on(tmp_path):
    (tmp_path / "m.py").write_text(EXTERNAL)
    options = ["--array", "0-1", "--ntasks", 1]
    log = submit(tmp_path, "sweep.sbatch", "a", 1, 2, "m.py", options=options, signalled="_1")
    assert [path.name for path in tmp_path.glob("restarted-*")] == ["restarted-1"], log
    means = [parlss.load(tmp_path / f"a run/{task}.h5").mean["u"] for task in (0, 1)]
    assert means == pytest.approx([2, 4])


def test_a_sweep_as_a_job_array(tmp_path):
    log = submit(tmp_path, "sweep.sbatch", "rho", 26, 30, "lorenz63", options=["--array", "0-2"])
    done = run(
        "plot", *tmp_path.glob("a run/*.h5"), "--against", "rho", "--csv", tmp_path / "s.csv"
    )
    assert done.returncode == 0, log
    with open(tmp_path / "s.csv") as file:
        assert [float(row["value"]) for row in csv.DictReader(file)] == [26, 28, 30]


@pytest.mark.parametrize("kind", ["strong", "weak"])
def test_scaling(tmp_path, kind):
    log = submit(tmp_path, f"{kind}.sbatch", "--time", 100, "--repeats", 1)
    assert (tmp_path / "a run.png").exists(), log
    with open(tmp_path / "a run.csv") as file:
        points = [(row["kind"], row["axis"], row["ranks"]) for row in csv.DictReader(file)]
    assert points == [(kind, axis, ranks) for ranks in "12" for axis in ("time", "trajectories")]


def test_an_external_program_may_be_an_srun_of_its_own(tmp_path):
    (tmp_path / "m.py").write_text(
        EXTERNAL.replace("[sys.executable", '["srun", "--ntasks=1", sys.executable')
        .replace("time.sleep(300)", "pass")
        .replace("time=400, spinup=60", "time=40, spinup=60")
    )
    log = submit(tmp_path, "solve.sbatch", "m.py", "--block", 10)
    assert (tmp_path / "a run.h5").exists(), log
    assert parlss.load(tmp_path / "a run.h5").mean["u"] == pytest.approx(2)


def test_submitit_makes_a_simulations_runs_as_jobs(tmp_path):
    script = f"""
import submitit, parlss, simulations
executor = submitit.SlurmExecutor({str(tmp_path / "jobs")!r})
executor.update_parameters(time=5, setup=["export PYTHONPATH={ROOT / "tests/support"}"])
options = {{"wrt": "k", "runs": 10, "checkpoint": {str(tmp_path / "saved")!r}}}
print(parlss.sensitivity(simulations.model, executor=executor, **options).sensitivity["x2"]["k"])
"""
    printed = slurm(sys.executable, "-c", script, cwd=ROOT / "tests/support")
    expected = parlss.sensitivity(simulations.model, wrt="k", runs=10)
    assert float(printed.split()[-1]) == expected.sensitivity["x2"]["k"]
    assert len(list((tmp_path / "jobs").glob("*_result.pkl"))) == expected.runs["count"].sum()
