"""The figures of docs/performance.md.

    .venv/bin/python scripts/benchmark.py [SECTION…]

Whatever is compared is timed alternately in one run, and the fastest of each is kept. parlss is
timed warm, as a whole call through PETSc, with its spin-up, pilot, γ and error bars.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

os.environ["OMP_NUM_THREADS"] = "1"

import baseline
import numpy as np

import parlss
from parlss.text import table

PARAMETER = {"lorenz63": "rho", "lorenz96": "F", "ks": "c"}
TIME = {"lorenz63": 10_000, "lorenz96": 1000, "ks": 2000}
TINY = 200  # steps
PHASES = ("pilot", "trajectory", "linearise", "solve")
ENVIRONMENT = dict(os.environ)  # before MPI starts, so that other launches stay apart from it
Table = list[list[Any]]


def fastest(*jobs: Callable[[], Any], rounds: int = 4) -> list[tuple[float, Any]]:
    """Each job's least time, with what it returned then."""
    best = [(np.inf, None)] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            value = job()
            best[i] = min(best[i], (time.perf_counter() - start, value), key=lambda pair: pair[0])
    return best


def solver(model: Any, **options: Any) -> Callable[[], parlss.Result]:
    """A job that has already compiled what it needs."""
    if isinstance(model, str):
        model, options = parlss.builtin(model), {"wrt": PARAMETER[model]} | options
    job = functools.partial(parlss.sensitivity, model, solver="petsc", **options)
    job()
    return job


def in_new_process(name: str, ranks: int = 1, rounds: int = 3, **options: Any) -> dict[str, float]:
    python = Path(sys.executable)
    launch = [python.with_name("mpiexec"), "-n", str(ranks), python, __file__, "--one"]
    return json.loads(
        subprocess.check_output([*launch, json.dumps([name, rounds, options])], env=ENVIRONMENT)
    )


def one(name: str, rounds: int, options: dict[str, Any]) -> None:
    model = driven_chain(options.pop("size")) if name == "chain" else name
    seconds, result = fastest(solver(model, **options), rounds=rounds)[0]
    found = {"seconds": seconds, "mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        print(json.dumps(found | {"steps": result.steps}))


def driven_chain(size: int) -> parlss.Model:
    """Lorenz 63 stirs a diffusing field, so there is one unstable direction at any size."""

    def f(u: Any, p: Any) -> Any:
        (x, y, z), w = u[:3], u[3:]
        field = np.roll(w, 1) + np.roll(w, -1) - 4 * w + z
        return np.concatenate([[10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z], field])

    u0 = np.append([1, 1, 20], np.sin(np.arange(size - 3)))
    return parlss.Model(f, u0, {"rho": 28}, {"w": lambda u, p: u[3:].mean()}, 0.01, spinup=10)


def speed() -> Table:
    """Microseconds per step on one rank, against the SciPy baseline"""
    rows: Table = [["model", "scheme", "steps", "baseline", "parlss", "ratio", *PHASES]]
    for name, case in baseline.CASES.items():
        short = case.steps * case.dt
        jobs = [
            solver(name, time=short, scheme="trapezoid"),
            solver(name),
            solver(name, time=TIME[name]),
        ]
        if case.size > 3:
            jobs += [solver(name, time=n * TIME[name], scheme="subspace") for n in (1, 5)]
        (_, slow), *ours = fastest(
            functools.partial(baseline.benchmark, case, case.steps), *jobs, rounds=5
        )
        for seconds, result in ours:
            theirs, per_step = slow["seconds_per_step"] * 1e6, 1e6 / result.steps
            phases = (result.seconds[phase] * per_step for phase in PHASES)
            figures = [theirs, seconds * per_step, theirs / (seconds * per_step), *phases]
            rows.append([name, result.options["scheme"], result.steps, *figures])
    return rows


def kernels() -> Table:
    """The shooting kernel against RK4 alone and against the machine"""
    rows: Table = [["model", "RK4 µs", "tangents µs", "over RK4", "GFlop/s", "share of dgemm"]]
    square = np.random.default_rng(0).random((1000, 1000))
    for name, parameter in PARAMETER.items():
        model = parlss.builtin(name)
        dynamics = model.dynamics(model.parameter_values({}), [parameter], model.objectives)[0]
        dynamics, m = dynamics.replace(dt=model.dt), model.u0.size
        edges = 50 * np.arange(20_000 // m)
        states, dp = dynamics.orbit(model.u0, edges)[0], np.ones((len(model.params), 1))
        (plain, _), (tangents, _), (product, _) = fastest(
            functools.partial(dynamics.orbit, model.u0, edges),
            functools.partial(dynamics.propagate, states, edges, np.eye(m, m + 1), dp),
            lambda: square @ square,
            rounds=8,
        )
        # A multiply-add for each entry of the Jacobian, stage of RK4 and column.
        rate = 2 * 4 * dynamics.pattern().sum() * (m + 1) * edges[-1] / tangents / 1e9
        per_step = 1e6 / edges[-1]
        rows.append(
            [
                name,
                plain * per_step,
                tangents * per_step,
                tangents / plain,
                rate,
                rate * product / 2,
            ]
        )
    return rows


def length() -> Table:
    """Growth with T; memory is the whole process's peak"""
    rows: Table = [["model", "steps", "seconds", "MB", "MB under full"]]
    for name, times in {"lorenz63": (1e3, 1e4, 1e5), "lorenz96": (500, 5000)}.items():
        for duration in times:
            found = in_new_process(name, time=duration)
            full = in_new_process(name, rounds=1, time=duration, response="full")
            rows.append([name, found["steps"], found["seconds"], found["mb"], full["mb"]])
    return rows


def size() -> Table:
    """Growth with the state, for shooting on Lorenz 96"""
    rows: Table = [["variables", "µs per step"]]
    for m in (10, 40, 160):
        seconds, result = fastest(solver(parlss.builtin("lorenz96", m), time=200), rounds=3)[0]
        rows.append([m, 1e6 * seconds / result.steps])
    return rows


def large() -> Table:
    """Growth with the state, for subspace with 3 directions"""
    rows: Table = [["variables", "µs per step", "MB"]]
    sizes, options = (
        (100, 1000, 10_000, 100_000),
        {"time": 50, "scheme": "subspace", "directions": 3},
    )
    timed = fastest(*(solver(driven_chain(m), **options) for m in sizes), rounds=6)
    for m, (seconds, result) in zip(sizes, timed, strict=True):
        peak = in_new_process("chain", rounds=1, size=m, **options)["mb"]
        rows.append([m, 1e6 * seconds / result.steps, peak])
    return rows


def accuracy() -> Table:
    """Time to a given error on the paper's case; the error is the median of 9 seeds"""
    rows: Table = [["method", "time", "error", "seconds"]]
    case = {"set": {"rho": 25}, "dt": 0.02, "wrt": "z0"}
    for label, method in {
        "paper's": {"scheme": "trapezoid", "window": "none"},
        "default": {},
    }.items():
        for duration in (100, 1000, 10_000):
            job = solver("lorenz63", time=duration, **case, **method)
            error = np.median([abs(job(seed=s).sensitivity["z"]["z0"] - 1) for s in range(9)])
            rows.append([label, duration, error, fastest(job)[0][0]])
    return rows


def with_a_forcing_each() -> parlss.Model:
    plain = parlss.builtin("lorenz96")
    objectives = {"mean": lambda u, p: u.mean(), "energy": lambda u, p: (u**2).mean() / 2}
    return parlss.Model(
        plain.f, plain.u0, {"F": np.full(40, 8)}, objectives, 0.01, time=500, spinup=30
    )


def adjoint() -> Table:
    """The gradient in a forcing for each of Lorenz 96's variables, against one derivative"""
    plain, each = parlss.builtin("lorenz96"), with_a_forcing_each()
    rows: Table = [["objectives", "one s", "all 40 s", "ratio"]]
    for names in ("mean", "mean,energy"):
        (single, _), (every, _) = fastest(
            *(solver(x, objective=names) for x in (plain, each)), rounds=6
        )
        rows.append([names, single, every, every / single])
    return rows


def schemes() -> Table:
    """Microseconds per step of each scheme, at each model's default length"""
    rows: Table = [
        ["model", "trapezoid", "shooting", "subspace", "directions", "shooting / subspace"]
    ]
    for name in PARAMETER:
        timed = fastest(*(solver(name, scheme=s) for s in ("trapezoid", "shooting", "subspace")))
        costs = [1e6 * seconds / result.steps for seconds, result in timed]
        rows.append([name, *costs, timed[2][1].options["directions"], costs[1] / costs[2]])
    return rows


def black_box() -> Table:
    """A whole run on a NumPy stepper, in plain simulations of the same length"""
    rows: Table = [["model", "directions", "simulations", "over M + parameters + 1"]]
    for name, duration in {"lorenz63": 200, "ks": 1000}.items():
        case, built = baseline.CASES[name], parlss.builtin(name)

        def step(u: Any, p: Any, n: int, case: baseline.Case = case) -> Any:
            history, h = np.empty(n), case.dt
            for i in range(n):
                a = case.f(u, p.s)
                b = case.f(u + h / 2 * a, p.s)
                c = case.f(u + h / 2 * b, p.s)
                u = u + h / 6 * (a + 2 * b + 2 * c + case.f(u + h * c, p.s))
                history[i] = case.objective(u, p.s)
            return u, history

        spent = [0.0, 0]

        def timed(u: Any, p: Any, n: int, step: Any = step, spent: Any = spent) -> Any:
            start, answer = time.perf_counter(), step(u, p, n)
            spent[:] = spent[0] + time.perf_counter() - start, spent[1] + n
            return answer

        model = parlss.Stepper(
            timed, built.u0, {"s": case.parameter}, ["J"], case.dt, spinup=case.spinup
        )
        result = parlss.sensitivity(model, time=duration)
        # The stepper's own time per step, in this same run, prices a plain simulation.
        simulations = result.seconds["total"] / (spent[0] / spent[1] * result.steps)
        directions = result.options["directions"]
        rows.append([name, directions, simulations, simulations / (directions + 2)])
    return rows


def startup() -> Table:
    """The paper's case as a whole process"""
    script = Path(__file__).with_name("run")
    jobs = (
        functools.partial(subprocess.check_output, [script, "-n", n], env=ENVIRONMENT) for n in "12"
    )
    return [["ranks", "seconds"], *([n, x[0]] for n, x in zip((1, 2), fastest(*jobs), strict=True))]


def response() -> Table:
    """The full response against a plain solve, and its gradient in 40 forcings against one"""
    rows: Table = [["model", "plain s", "full s", "ratio"]]
    for name, duration in {"lorenz63": 10_000, "lorenz96": 500}.items():
        jobs = (solver(name, time=duration, response=x) for x in ("shadowing", "full"))
        (plain, _), (full, _) = fastest(*jobs)
        rows.append([name, plain, full, full / plain])
    jobs = (solver(x, response="full") for x in ("lorenz96", with_a_forcing_each()))
    (single, _), (every, _) = fastest(*jobs, rounds=3)
    return [*rows, ["all 40 forcings", single, every, every / single]]


def lanes() -> Table:
    """Nanoseconds per step of a trajectory, alone and among replicas in vector lanes"""
    rows: Table = [["model", "alone", "in lanes", "ratio"]]
    for name in PARAMETER:
        model = parlss.builtin(name)
        p = model.parameter_values({})
        dynamics = model.dynamics(p, [], model.objectives)[0].replace(dt=model.dt)
        edges = 1000 * np.arange(2 + 300 // model.u0.size)
        count = dynamics.lanes
        together = np.tile(model.u0, (count, 1)), np.tile(p, (count, 1)), edges
        (alone, _), (every, _) = fastest(
            functools.partial(dynamics.orbit, model.u0, edges),
            functools.partial(dynamics.orbits, *together),
            rounds=20,
        )
        each = every / count
        rows.append([name, 1e9 * alone / edges[-1], 1e9 * each / edges[-1], alone / each])
    return rows


def trajectories() -> Table:
    """64 trajectories of Lorenz 63 against one of their total length, and against the baseline"""
    case = baseline.CASES["lorenz63"]
    (_, slow), (many, _), (single, _) = fastest(
        functools.partial(baseline.benchmark, case, case.steps),
        solver("lorenz63", trajectories=64),
        solver("lorenz63", time=64_000),
        rounds=8,
    )
    theirs = 64 * case.steps * slow["seconds_per_step"]
    return [
        ["trajectories", "seconds", "ratio"],
        [64, many, theirs / many],
        [1, single, theirs / single],
    ]


def process(*words: Any) -> tuple[float, float]:
    """The seconds and the peak bytes of a whole command."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [str(word) for word in words],
        env=ENVIRONMENT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, 1024.0 * usage.ru_maxrss


def cold() -> Table:
    """Whole processes against the baseline's, and the same less those of tiny runs"""
    rows: Table = [
        [
            "model",
            "scheme",
            "solver",
            "steps",
            "seconds",
            "ratio",
            "less a tiny run",
            "bytes per step",
        ]
    ]
    # SuperLU cannot factor all those steps of Lorenz 96, so its time is scaled up from fewer.
    for name, (steps, fewer) in {"lorenz63": (10**6, 10**6), "lorenz96": (50_000, 10_000)}.items():
        tiny, whole = (
            min(process(sys.executable, baseline.__file__, name, n)[0] for _ in range(2))
            for n in (TINY, fewer)
        )
        theirs = (whole - tiny) * (steps - TINY) / (fewer - TINY)
        for scheme, back_end in (
            ("trapezoid", "petsc"),
            ("trapezoid", "direct"),
            ("shooting", "petsc"),
        ):
            words = [sys.executable, "-m", "parlss", "solve", name, "--wrt", PARAMETER[name]]
            words += ["--scheme", scheme, "--solver", back_end, "--time"]
            runs = [[process(*words, n / 100) for n in (TINY, steps)] for _ in range(2)]
            least = np.min(runs, axis=0)
            more, memory = least[1] - least[0]
            figures = [least[1, 0], (theirs + tiny) / least[1, 0], theirs / more, memory / steps]
            rows.append([name, scheme, back_end, steps, *figures])
    return rows


def cold_ranks() -> Table:
    """Whole processes on Lorenz 96: two ranks, and two independent processes of half the work"""
    rows: Table = [["axis", "two independent s", "two ranks s", "share"]]
    python = Path(sys.executable)

    def solve(ranks: int, duration: float, count: int) -> float:
        words = ("-m", "parlss", "solve", "lorenz96", "--time", duration, "--trajectories", count)
        return process(python.with_name("mpiexec"), "-n", ranks, python, *words)[0]

    for axis, (duration, count) in {"time": (16_000, 1), "trajectories": (2000, 8)}.items():
        half = (1, duration / 2, 1) if count == 1 else (1, duration, count // 2)
        runs = []
        for _ in range(2):
            with ThreadPoolExecutor() as pool:
                apart = max(pool.map(lambda job: solve(*job), [half, half]))
            runs.append([apart, solve(2, duration, count)])
        apart, together = np.min(runs, axis=0)
        rows.append([axis, apart, together, apart / together])
    return rows


SECTIONS = (
    speed,
    response,
    lanes,
    trajectories,
    cold,
    cold_ranks,
    kernels,
    length,
    size,
    accuracy,
    adjoint,
    schemes,
    large,
    black_box,
    startup,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    sections = {section.__name__: section for section in SECTIONS}
    if sys.argv[1:2] == ["--one"]:
        one(*json.loads(sys.argv[2]))
    elif set(sys.argv[1:]) - set(sections):
        sys.exit(f"{__doc__}\nThe sections are {', '.join(sections)}.")
    elif len(sys.argv) == 2:
        section = sections[sys.argv[1]]
        cells = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in section()]
        print(f"{section.__name__}: {section.__doc__}\n{table(cells)}\n", flush=True)
    else:
        # Each in a new process, as a child inherits its parent's peak of memory.
        for chosen in sys.argv[1:] or sections:
            subprocess.run([sys.executable, __file__, chosen], env=ENVIRONMENT, check=True)
