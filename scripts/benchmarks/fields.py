"""Large models: a two-dimensional flow against JAX, and the full response in a subspace."""

import functools
import json
import subprocess
import sys
import time
from typing import Any

import numpy as np

import parlss
from benchmarks.timing import (
    ENVIRONMENT,
    SCRIPTS,
    Table,
    fastest,
    in_new_process,
    solver,
    stirred_field,
)

sys.path.append(str(SCRIPTS.parent / "examples"))
COLUMNS, STEPS = 16, 100


def jax() -> Table:
    """Tangents of the Kolmogorov flow, against JAX's vmap of jvp; it needs .venv-newest"""
    rows: Table = [["grid", "ready s", "JAX ready s", "µs per tangent step", "JAX", "ratio"]]
    python = SCRIPTS.parent / ".venv-newest/bin/python"
    for n in (32, 64):
        words = [python, "-m", "benchmarks.fields", str(n)]
        found = json.loads(subprocess.check_output(words, env=ENVIRONMENT, cwd=SCRIPTS))
        rows.append([n, *found, found[3] / found[2]])
    return rows


def _beside_jax(n: int) -> list[float]:
    import jax
    import kolmogorov

    jax.config.update("jax_enable_x64", True)
    ours, theirs = kolmogorov.flow(n), kolmogorov.flow(n, jax.numpy.fft)
    p, u = ours.parameter_values({}), ours.u0.ravel()
    v = np.random.default_rng(0).normal(size=(len(u), COLUMNS))
    start = time.perf_counter()
    dynamics = ours.dynamics(p, ["Re"], ["energy"])[0]
    edges = np.array([0, STEPS])
    by_parlss = functools.partial(dynamics.propagate, u[None], edges, v, np.zeros((len(p), 0)))
    by_parlss()
    ready = time.perf_counter() - start
    step = functools.partial(theirs.f, p=ours.layout.namespace(p))

    def carried(i: int, pair: Any) -> Any:
        return step(pair[0]), jax.vmap(lambda x: jax.jvp(step, pair[:1], (x,))[1])(pair[1])

    loop = jax.jit(
        functools.partial(jax.lax.fori_loop, 0, STEPS, carried),
        compiler_options={"xla_cpu_multi_thread_eigen": False},
    )
    w, columns = (np.ascontiguousarray(x).view(complex) for x in (u, v.T))
    pair = w.reshape(n, -1), columns.reshape(COLUMNS, n, -1)
    start = time.perf_counter()
    loop.lower(pair).compile()
    theirs_ready = time.perf_counter() - start
    timed = fastest(by_parlss, lambda: jax.block_until_ready(loop(pair)), rounds=6)
    return [ready, theirs_ready, *(1e6 * seconds / STEPS / COLUMNS for seconds, _ in timed)]


def large() -> Table:
    """Growth with the state, for subspace with 3 directions"""
    rows: Table = [["variables", "µs per step", "MB", "full over plain", "MB under full"]]
    options = {"time": 400, "scheme": "subspace", "directions": 3}
    responses = "shadowing", "full"
    sizes = 1000, 10_000, 100_000
    # These come first, as a child inherits its parent's peak of memory.
    peaks = {
        m: [in_new_process("field", 1, 1, size=m, response=x, **options)["mb"] for x in responses]
        for m in sizes
    }
    for m in sizes:
        jobs = [solver(stirred_field(m), response=x, **options) for x in responses]
        (plain, result), (full, _) = fastest(*jobs, rounds=3 if m < 100_000 else 1)
        rows.append([m, 1e6 * plain / result.steps, peaks[m][0], full / plain, peaks[m][1]])
    return rows


def stirred() -> Table:
    """The true derivative of Lorenz 63 in a field of 10,000 variables; it needs 13 GB"""
    model = stirred_field(10_000)
    result = parlss.sensitivity(model, time=20_000, scheme="subspace", response="full")
    value, error, trust = (
        x["z"]["sigma"] for x in (result.sensitivity, result.stderr, result.trust)
    )
    row = [f"{value:.4f}", error, trust, round(result.seconds["total"])]
    return [["d<z>/dsigma", "±", "trust", "seconds"], row]


if __name__ == "__main__":
    print(json.dumps(_beside_jax(int(sys.argv[1]))))
