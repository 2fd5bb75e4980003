"""Runs the real command, on real ranks."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
MPIEXEC = Path(sys.executable).with_name("mpiexec")
PATIENCE = 240  # seconds, after which a run counts as hung
# Taken before any test starts MPI in this process, which would make its children try to join it.
ENVIRONMENT = dict(os.environ)

LORENZ = """
import numpy as np
import parlss

def lorenz(u, p):
    x, y, z = u
    return [p.sigma * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z]

model = parlss.Model(lorenz, [1, 1, 20], {"sigma": 10, "rho": 28}, {"z": lambda u, p: u[2]}, 0.01)
"""


def start(*words, ranks=None, env=None, program=("-m", "parlss"), **keywords):
    launcher = [MPIEXEC, "-n", ranks] if ranks else []
    return subprocess.Popen(
        [str(word) for word in (*launcher, sys.executable, *program, *words)],
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **keywords,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run(*words, **keywords):
    return finish(start(*words, **keywords))


def answer(*words, **keywords):
    """The JSON of a command that must succeed."""
    split = words.index("--") if "--" in words else len(words)
    done = run(*words[:split], "--json", *words[split:], **keywords)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(done, status):
    """The one message of a command that must fail cleanly."""
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("parlss: error:") == 1, done.stderr
    return done.stderr
