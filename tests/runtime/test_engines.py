"""Whoever makes a Simulation's runs, the answer is the same, and no finished run is lost."""

import multiprocessing
import os
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import simulations
from commands import ROOT, answer, finish, start

import parlss

FILE = ROOT / "tests/support/simulations.py"
FIT = """
import sys
from concurrent.futures import ProcessPoolExecutor
sys.path.insert(0, sys.argv[1])
import parlss, simulations
with ProcessPoolExecutor(2) as pool:
    options = {"noise": 0.004, "wrt": "k", "checkpoint": sys.argv[2], "executor": pool}
    print(parlss.fit(simulations.with_log, {"x2": 0.3}, **options).params["k"])
"""


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def both(**options):
    slopes = parlss.sensitivity(simulations.model, runs=60, **options).sensitivity
    return slopes, parlss.fit(simulations.model, {"x2": 0.3}, noise=0.01, wrt="k", **options).params


def crashing(p, seed):
    os._exit(3)


def test_pools_of_threads_and_of_processes_give_the_same_answers():
    for make in (ThreadPoolExecutor, processes):
        with make() as pool:
            assert both(executor=pool) == both()


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_answers():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        assert both(executor=client.get_executor()) == both()


def test_an_executor_that_cannot_serve_says_why():
    with processes() as pool:
        unsendable = parlss.Simulation(lambda p, seed: {}, {"k": 1})
        with pytest.raises(parlss.InputError, match="with `def` at the top of a module"):
            parlss.sensitivity(unsendable, executor=pool)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(parlss.ComputationError, match=r"make it a parlss\.program"):
            parlss.sensitivity(parlss.Simulation(crashing, {"k": 1}), executor=pool)
        with pytest.raises(parlss.InputError, match=r"executor= is for a parlss\.Simulation"):
            parlss.sensitivity("lorenz63", executor=pool)
    with pytest.raises(parlss.InputError, match="must be a concurrent"):
        parlss.sensitivity(simulations.model, executor=4)


@pytest.mark.both
@pytest.mark.parametrize("ranks", [2, 5])
def test_ranks_give_the_same_answer(ranks):
    found = answer("solve", FILE, "--runs", 60, ranks=ranks)
    assert found["sensitivity"] == parlss.sensitivity(simulations.model, runs=60).sensitivity


@pytest.mark.both
def test_a_rank_that_falls_free_takes_the_next_run(tmp_path):
    """The first rank is slow, so turns would give it half of the runs."""
    (tmp_path / "m.py").write_text(
        f"import sys, time; sys.path.insert(0, {str(FILE.parent)!r})\n"
        "import parlss, simulations\n"
        "from mpi4py import MPI\n"
        "def run(p, seed):\n"
        "    time.sleep(0.2 * (MPI.COMM_WORLD.rank == 0))\n"
        "    return simulations.logged(p, seed)\n"
        "model = parlss.Simulation(run, simulations.PARAMS)\n"
    )
    answer("solve", tmp_path / "m.py", "--wrt", "k", ranks=2, env={"LOG": str(tmp_path / "log")})
    counts = Counter(line.split()[1] for line in (tmp_path / "log").read_text().splitlines())
    assert max(counts.values()) > 4 * min(counts.values())


def test_a_killed_driver_loses_no_finished_run(tmp_path):
    import psutil

    def driver(name):
        env = {"LOG": str(tmp_path / f"{name}.log"), "SLEEP": "0.05"}
        return start(FILE.parent, tmp_path / name, env=env, program=("-c", FIT))

    def runs(name):
        log = tmp_path / f"{name}.log"
        return [line.split()[0] for line in log.read_text().splitlines()] if log.exists() else []

    expected = finish(driver("whole")).stdout
    killed = driver("cut")
    while len(runs("cut")) < 25 and killed.poll() is None:
        time.sleep(0.005)
    workers = psutil.Process(killed.pid).children(recursive=True)
    killed.kill()
    time.sleep(1)  # in which its workers finish what they have
    for worker in workers:
        worker.kill()
    finish(killed)
    assert len(runs("cut")) < len(runs("whole"))
    assert finish(driver("cut")).stdout == expected
    assert np.isfinite(float(expected))
    assert sorted(runs("cut")) == sorted(runs("whole"))
