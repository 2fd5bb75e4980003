"""Makes a `Simulation`'s first runs, which show what it returns. The study then uses them too."""

import hashlib
import inspect
import os
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from parlss.core.errors import ComputationError, InputError
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout
from parlss.core.options import Options
from parlss.core.values import selection
from parlss.model.simulation import FirstRuns, Simulation
from parlss.model.wrt import varied_labels
from parlss.runs.launch import Launch, launched, seed_of
from parlss.runtime import checkpoint
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record, broadcast_record
from parlss.runtime.team import Team
from parlss.version import __version__

# The first runs, by whether they are averaged, as only their scatter then shows their noise.
COUNT = {False: 2, True: 6}
TRIES = 4  # rounds, where runs fail
FEWEST_ROWS = 16
# With no time given, it starts at the first, and grows tenfold until a run has so many rows.
FIRST_TIME, ENOUGH_ROWS, LONGEST_TIME = 100.0, 500, 1e9
IGNORES_SEED = Finding(
    Kind.SEED,
    "two runs with different seeds gave the same numbers, so repeating a run adds nothing, and "
    "the error bars of finished statistics leave out their noise; let the seed choose the start",
)


def with_first_runs(
    model: Simulation, options: Options, loop: ChunkedLoop
) -> tuple[Simulation, Options]:
    """Collective. Give the model as those runs show it, and the options that are left to use."""
    team = loop.team
    time = options.time or model.time
    spinup = (model.spinup if options.spinup is None else options.spinup) or 0.0
    with team.together(alarm=False):
        _require_usable(model, options, time, spinup)
        p = model.parameter_values(options.set)
    run = {"parameters": p.tolist(), "time": time, "spinup": spinup, "seed": options.seed}
    store, findings = _opened(model, options, run, team)
    first = Launch(model.run, model.layout, model.averaged, p, 0, None, spinup, time, "", store)
    making = _Making(options, ChunkedLoop(team, loop.progress, store))
    if model.has_any_length:
        time = time or _first_time(first, making)
        first = replace(first, time=spinup + time, length=spinup + time)
    records = making.good(first, COUNT[model.averaged])
    found = _joined(records, first, making)
    _require_finite(model, options, found)
    if found.ignores_seed:
        findings.append(IGNORES_SEED)
    found = replace(found, findings=findings)
    return model.after(found), replace(options, time=None, spinup=None)


def _require_usable(model: Simulation, options: Options, time: float | None, spinup: float) -> None:
    varied_labels(model, options.wrt)
    if options.trajectory is not None or options.dt is not None:
        raise InputError(
            "a Simulation takes its own steps, and has no states; drop --dt and --trajectory"
        )
    if options.time and model.time != options.time and not model.has_any_length:
        raise InputError("this run's length is its own; drop --time, or write run(p, seed, time)")
    if model.averaged and spinup:
        raise InputError("with averaged=True the run must leave out its own spin-up; drop spinup")
    if model.averaged and model.has_any_length and not time:
        raise InputError("the run takes a time, so give the Simulation time=, for its length")
    if time and not model.has_any_length and spinup >= time:
        raise InputError(f"the spin-up of {spinup:g} is no shorter than the run's time, {time:g}")
    if options.runs and options.runs < 2 * COUNT[False]:
        raise InputError(f"a Simulation needs at least {2 * COUNT[False]} runs; give more --runs")


class _Making:
    """Collective. Makes runs at the start, and counts those that were of no use."""

    def __init__(self, options: Options, loop: ChunkedLoop) -> None:
        self.failed = 0
        self.extra = 0  # that were too short
        self.failure = ""
        self._options = options
        self._loop = loop

    def round(self, first: Launch, numbers: range) -> list[Record]:
        seeds = {n: seed_of(self._options.seed, n) for n in numbers}
        launches = [replace(first, seed=seeds[n], name=f"{first.time}_{n}") for n in numbers]
        records = launched(launches, self._loop, self._options.executor)
        for record in records:
            self.failure = record.get("failure", self.failure)
        if all(record.get("is_misuse") for record in records):
            raise InputError(self.failure)
        return records

    def good(self, first: Launch, count: int) -> list[Record]:
        """Make so many runs that have no more gaps than the simulator always leaves."""
        most = self._options.runs or np.inf
        count = int(max(COUNT[False], min(count, most // 4)))
        records: list[Record] = []
        best: list[Record] = []
        for _ in range(TRIES):
            more = int(min(max(count - len(best), 1), most - self.extra - len(records)))
            if more:
                records += self.round(first, range(len(records), len(records) + more))
            gaps = [(~np.isfinite(x["means"])).sum() if "means" in x else np.inf for x in records]
            best = [x for x, n in zip(records, gaps, strict=True) if n == min(gaps) < np.inf]
            needed = count + 1 if min(gaps) else count  # a gap needs one more run to confirm it
            if len(best) >= needed:
                break
        if len(best) < COUNT[False]:
            raise ComputationError(f"at the starting parameters, {self.failure}")
        self.failed += len(records) - len(best)
        if len(records) > len(best) and not self.failure:
            self.failure = "the run returned NaN or infinity"
        return best


def _first_time(first: Launch, making: _Making) -> float:
    """Collective. Find a time in which the series have enough rows."""
    time = FIRST_TIME
    while True:
        length = first.spinup + time
        (record,) = making.round(replace(first, time=length, length=length), range(1))
        is_short = record.get("rows", 0) * time / length < ENOUGH_ROWS
        has_failed = "failure" in record and "empty" not in record["failure"]
        if has_failed or not is_short or time >= LONGEST_TIME:
            return time
        making.extra += 1
        time *= 10


def _joined(records: list[Record], first: Launch, making: _Making) -> FirstRuns:
    shapes = {name: tuple(shape) for name, shape in records[0]["shapes"]}
    if any(record["means"].shape != records[0]["means"].shape for record in records):
        raise InputError(
            "two runs returned different names or shapes; return the same series, time first"
        )
    rows = min(record["rows"] for record in records)
    length = first.length or rows
    kept = int(rows * (1 - first.spinup / length))
    if first.averaged:
        kept = 2  # as a timing needs that many steps
    elif kept < FEWEST_ROWS:
        raise InputError(
            f"the run's series have {max(kept, 0)} rows after any spin-up, too few for an error "
            "bar; return longer ones, with time first, or pass averaged=True"
        )
    return FirstRuns(
        shapes=shapes,
        means=np.array([record["means"] for record in records]),
        rows=kept,
        time=length - first.spinup,
        spinup=first.spinup,
        read=sorted({name for record in records for name in record["read"]}),
        seconds=max(record["seconds"] for record in records),
        failed=making.failed,
        extra=making.extra,
        failure=making.failure,
    )


def _require_finite(model: Simulation, options: Options, first: FirstRuns) -> None:
    """Refuse gaps in the series that are wanted, unless a search may yet do without them."""
    layout = Layout(first.shapes)
    shown = selection("objective", options.objective, [*first.shapes, *model.derived])
    wanted = layout.subset(shown if model.derived.keys().isdisjoint(shown) else first.shapes)
    is_finite = np.isfinite(first.means[..., layout.entries(wanted.shapes)]).all(axis=(0, 1))
    if not is_finite.all() and not model.may_have_gaps:
        raise ComputationError(
            f"at the starting parameters, every run returned NaN or infinity in "
            f"{wanted.labels()[is_finite.argmin()]}; mend that, or leave it out with --objective"
        )


def _opened(
    model: Simulation, options: Options, run: dict[str, Any], team: Team
) -> tuple[checkpoint.CheckpointStore | None, list[Finding]]:
    """Collective. Open the part of any checkpoint that holds the first runs.

    A run need not repeat itself, so no run can show that the simulator has changed. Its source can,
    and the numbers that it names may.
    """
    if not options.checkpoint:
        return None, []
    directory = os.path.join(options.checkpoint, "first-runs")
    found: Record = {}
    with team.together(alarm=False):
        if team.is_first:
            run = run | {"averaged": model.averaged, "the model's hash": model.fingerprint()}
            own = checkpoint.Manifest(run, f"parlss {__version__}")
            manifest = checkpoint.read_manifest(directory) or own
            checkpoint.require_same_run(options.checkpoint, manifest.run, run)
            checkpoint.write_manifest(directory, manifest)
            store = checkpoint.CheckpointStore(directory, run, "runs")
            now = _numbers_of(model.run)
            if (then := store.load("numbers")) is None:
                store.save("numbers", then := now)
            found = {"run": run, "changed": [x for x in now if then.get(x, now[x]) != now[x]]}
    found = broadcast_record(team, found)
    store = checkpoint.CheckpointStore(directory, found["run"], "runs")
    if not found["changed"]:
        return store, []
    message = (
        f"{', '.join(found['changed'])} had other values when the checkpoint began; if the runs "
        "depend on that, its stored ones are of another model, so choose another --checkpoint"
    )
    return store, [Finding(Kind.UNRECOGNISED, message, subject="numbers")]


def _numbers_of(run: Any) -> dict[str, str]:
    """Give the numbers and arrays that a function names, or is bound to."""
    named = dict(
        getattr(run, "keywords", {}), **getattr(getattr(run, "__self__", run), "__dict__", {})
    )
    named |= {f"argument {i}": x for i, x in enumerate(getattr(run, "args", ()))}
    function = getattr(run, "func", run)
    if inspect.isfunction(function):
        seen = inspect.getclosurevars(function)
        named |= {**seen.globals, **seen.nonlocals}
    numbers = {name: np.asarray(x) for name, x in named.items() if isinstance(x, Real | np.ndarray)}
    return {name: hashlib.sha256(x.tobytes()).hexdigest() for name, x in numbers.items()}
