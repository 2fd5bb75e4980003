"""Ranks on two hosts, which share files but no memory. scripts/test-hosts runs these."""

import csv
import json
import os
import shlex
import subprocess
import sys
import time

import pytest
from commands import ENVIRONMENT, MPIEXEC, ROOT, answer, finish
from systems import assert_same

ADDRESSES = "10.213.0.1", "10.213.0.2"
# It stands in for ssh: the first word is the host, and the rest a command for its shell.
AGENT = """#!/bin/sh
host={prefix}-${{1##*.}}
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""
# Until the file `fast` exists, it is slow enough to be killed half way.
SLOW = """
import os, time, numpy as np, parlss
is_slow = not os.path.exists(os.path.join(os.path.dirname(__file__), "fast"))
def step(u, p, n):
    time.sleep(0.01 * is_slow)
    history = np.empty(n)
    for i in range(n):
        u = np.array([(2 * u[0] + 1) % (2 * np.pi), u[1] / 4 + p.a**2 * np.cos(u[0]) ** 2])
        history[i] = u[1]
    return u, history
model = parlss.Stepper(step, [1, 0], {"a": 1}, ["y"], time=3000, spinup=10, discrete=True)
"""


def ip(*words):
    return subprocess.check_output(["ip", *words], text=True)


class Hosts:
    def __init__(self, folder):
        self.prefix = f"parlss{os.getpid()}"
        self.names = [f"{self.prefix}-{i}" for i in (1, 2)]
        self.agent = folder / "agent"
        self.agent.write_text(AGENT.format(prefix=self.prefix))
        self.agent.chmod(0o755)

    def start(self, *words, each=2):
        """Start Python with these words, as so many ranks on each host."""
        settings = {"plm_rsh_agent": self.agent, "pml": "ob1", "btl": "tcp,self,vader"}
        settings |= {"btl_tcp_if_include": "wire", "oob_tcp_if_include": "wire"}
        options = [word for pair in settings.items() for word in ("--mca", *pair)]
        options += ["--host", ",".join(f"{address}:{each}" for address in ADDRESSES)]
        options += ["--mca", "mpi_yield_when_idle", 1]  # as the hosts share this machine's cores
        command = shlex.join(map(str, [MPIEXEC, *options, "-n", 2 * each, sys.executable, *words]))
        return subprocess.Popen(
            [self.agent, ADDRESSES[0], f"exec {command}"],
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *words, **keywords):
        done = finish(self.start(*words, **keywords))
        assert done.returncode == 0, done.stderr
        return done.stdout

    def answer(self, *words, **keywords):
        return json.loads(self.run("-m", "parlss", *words, "--json", **keywords))

    def bytes_sent(self):
        (wire,) = json.loads(ip("-n", self.names[1], "-json", "-stats", "link", "show", "wire"))
        return wire["stats64"]["tx"]["bytes"]


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    found = Hosts(tmp_path_factory.mktemp("hosts"))
    first, second = found.names
    try:
        for name in found.names:
            ip("netns", "add", name)
        ip("-n", first, "link", "add", "wire", "type", "veth", "peer", "wire", "netns", second)
        for name, address in zip(found.names, ADDRESSES, strict=True):
            ip("-n", name, "address", "add", f"{address}/24", "dev", "wire")
            for link in ("lo", "wire"):
                ip("-n", name, "link", "set", link, "up")
        yield found
    finally:
        for name in found.names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def test_mpi_sees_two_hosts_that_share_no_memory(hosts):
    code = (
        "from mpi4py import MPI; world = MPI.COMM_WORLD\n"
        "size = world.Split_type(MPI.COMM_TYPE_SHARED).size\n"
        "found = world.gather(f'{MPI.Get_processor_name()}:{size}')\n"
        "found and print(*sorted(set(found)))"
    )
    assert hosts.run("-c", code).split() == [f"{name}:2" for name in hosts.names]


def test_a_solve_split_in_time_gives_one_ranks_answer(hosts):
    words = "solve", "lorenz96", "--time", 200, "--solver", "petsc"
    before = hosts.bytes_sent()
    found = hosts.answer(*words)
    assert (found["ranks"], found["solver"]["ksp"]) == (4, "minres")
    assert hosts.bytes_sent() - before > 100_000
    assert_same(found["sensitivity"], answer(*words)["sensitivity"], 1e-8)


def test_a_killed_solve_resumes_on_other_ranks(hosts, tmp_path):
    (tmp_path / "m.py").write_text(SLOW)
    words = "solve", tmp_path / "m.py", "--scheme", "shooting", "--no-check"
    saving = *words, "--checkpoint", tmp_path / "saved"
    job = hosts.start("-m", "parlss", *saving)
    while not list(tmp_path.glob("saved/trajectory-0/work/shooting*")) and job.poll() is None:
        time.sleep(0.05)
    job.terminate()
    assert finish(job).returncode
    (tmp_path / "fast").touch()
    assert not (tmp_path / "saved/trajectory-0/outcome").exists()
    assert_same(hosts.answer(*saving, each=1)["sensitivity"], answer(*words)["sensitivity"], 1e-8)


def test_the_ranks_of_both_hosts_take_a_simulations_runs(hosts):
    words = "solve", ROOT / "tests/support/simulations.py", "--runs", 100
    assert hosts.answer(*words)["sensitivity"] == answer(*words)["sensitivity"]


def test_the_scaling_benchmark(hosts, tmp_path):
    table = tmp_path / "scaling.csv"
    for each in (1, 2):
        hosts.run(ROOT / "scripts/scaling.py", "measure", table, "--time", 200, each=each)
    with table.open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["ranks"]) for row in rows] == [2, 4]
    assert all(float(row["messages"]) > 0 for row in rows)
