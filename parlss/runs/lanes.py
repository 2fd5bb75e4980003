"""Makes runs in vector lanes, shares their batches among the ranks, and tries failures again.

A batch depends on its own runs alone, so no mean depends on the number of ranks.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from time import perf_counter

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.errors import RUN_FAILURES, ComputationError
from parlss.core.grid import portion
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import Starts, orbit
from parlss.runs import batch, drift
from parlss.runs.maker import Maker, outage
from parlss.runs.run import BINS, Round, Runs
from parlss.runtime.loop import ChunkedLoop

NUMBERS = 2**24  # the most that a batch's means or a stretch's states may hold
_UNKNOWN = "the model gave no finite result"


@dataclass
class _Made:
    """Holds a round while it is being made."""

    runs: Runs
    arrays: Arrays  # as `run_batch` gives them, over all the runs
    retried: int = 0
    recovered: int = 0
    failure: str = ""


@dataclass
class Lanes(Maker):
    """Collective."""

    dynamics: Dynamics
    starts: Starts
    loop: ChunkedLoop
    is_chaotic: bool
    is_whole: bool  # each run is one call of the model, as a start is costly
    unbounded: Array  # the variables that are angles or clocks
    timed: Array = field(default_factory=lambda: np.zeros(2))  # this rank's seconds and steps

    def __post_init__(self) -> None:
        self._raised = ""  # what the model last raised on this rank
        self._watched = drift.columns(self.dynamics.size, self.dynamics.objectives)
        per_block = max(BINS * self.dynamics.objectives, 4 * self.dynamics.whole_size)
        self._room = NUMBERS // (self.dynamics.cost.lanes * per_block)

    def seconds_per_step(self) -> float:
        team = self.loop.team
        seconds, steps = team.sum(self.timed)
        measured = float(team.space.max(seconds / max(steps, 1)))
        return (measured or self.dynamics.cost.replica_seconds) / team.size

    def make(self, wanted: list[Runs], spare: float) -> list[Round]:
        rounds = []
        for made in self._first_tries(wanted):
            self._try_again(made, spare)
            spare -= made.retried
            schedule = self._schedule(made.runs)
            end = made.arrays["end"][0].copy() if made.runs.keeps_end else None
            found = replace(
                self.round_of(made.runs, made.arrays["table"], schedule.weights),
                spared=made.runs.spinup + made.runs.steps - int(schedule.edges[-1]),
                drifting=self._drifting(made),
                retried=made.retried,
                recovered=made.recovered,
                failure=made.failure,
                end=end,
            )
            rounds.append(found)
        return rounds

    def _first_tries(self, wanted: list[Runs]) -> list[_Made]:
        team = self.loop.team
        parts = []
        turn = team.rank  # so that the ranks take turns at rounds that fill few batches
        with team.together():
            for runs in wanted:
                batches = -(-runs.count // runs.lanes)
                own = portion(batches, team.size, turn)
                turn = (turn + batches) % team.size
                compute = partial(self._batches, runs)
                own_rows = self.loop.run(f"runs_{runs.key}", own, compute, np.zeros(0))[0]
                found = self._blank(runs, batches, 0.0)
                for name, rows in own_rows.items():
                    found[name][own.start : own.stop] = rows
                parts.append(found)
        made = []
        for runs, found in zip(wanted, parts, strict=True):
            if team.size > 1:
                found = {name: team.sum(found[name]) for name in sorted(found)}
            found["table"] = found["table"].reshape(-1, *found["table"].shape[2:])[: runs.count]
            made.append(_Made(runs, found))
        return made

    def _try_again(self, made: _Made, most: float) -> None:
        """Give at most so many failed runs a second try, and learn why they fail."""
        failed = np.flatnonzero(self.failed(made.arrays["table"]))
        if not len(failed):
            return
        again = failed[: int(min(len(failed), most))]
        together = made.runs.lanes if self.dynamics.traits.is_compiled else 1
        groups = [again[i : i + together] for i in range(0, len(again), together)]
        team = self.loop.team
        table = np.zeros((len(again), *made.arrays["table"].shape[1:]))
        sums = np.zeros((len(groups), *made.arrays["drift"].shape[1:]))
        with team.together():
            for number in range(team.rank, len(groups), team.size):
                found = self._second_try(made.runs, groups[number])
                table[number * together : (number + 1) * together] = found["table"]
                sums[number] = found["drift"]
        made.arrays["table"][again] = team.sum(table)
        made.arrays["drift"] = np.concatenate([made.arrays["drift"], team.sum(sums)])
        left = np.flatnonzero(self.failed(made.arrays["table"]))
        made.retried = len(again)
        made.recovered = len(failed) - len(left)
        with team.together():
            if len(left) and team.is_first and not self._raised:
                self._raised = self._reason(made.runs, int(left[0]))
        texts = team.collect(self._raised.encode(errors="replace"))
        made.failure = next((text.decode() for text in texts if text), _UNKNOWN)
        self._raised = ""

    def require_service(self, rounds: list[Round], spare: float) -> int:
        team = self.loop.team
        with team.together():
            error = self._error_at_the_start() if team.is_first else None
            if error:  # which may be chance, so it gets a second try
                error = self._error_at_the_start()
            if error:
                raise ComputationError(outage(error)) from error
        return 0

    def _error_at_the_start(self) -> Exception | None:
        """Take one step from the start, and give any error that the model raises."""
        try:
            orbit(self.dynamics, self.starts[0], np.arange(2))
        except RUN_FAILURES as error:
            return error
        return None

    def _drifting(self, made: _Made) -> str:
        """Name the slowest variable or objective that has not settled, if there is one."""
        dynamics = self.dynamics
        slowest = drift.slowest(made.arrays["drift"].sum(axis=0), self._watched, self.unbounded)
        if not dynamics.space.any(slowest >= 0):
            is_hidden = drift.has_drifting_sum(made.arrays["products"])
            return "a weighted sum of its variables" if dynamics.space.any(is_hidden) else ""
        if dynamics.space.size > 1:
            return "a variable"
        labels = dynamics.statistics.labels()
        if slowest < dynamics.size:
            return f"variable {slowest}"
        return [*labels, "a derived value"][min(slowest - dynamics.size, len(labels))]

    def _terms(self, runs: Runs) -> int:
        """Count the terms of the sums that are watched for a drift."""
        # Without chaos the runs repeat one another, and without lanes each keeps its own products.
        most = runs.count if self.is_chaotic and runs.lanes > 1 else 2
        return min(self.dynamics.size, drift.TERMS, drift.TERMS_PER_RUN * min(runs.count, most))

    def _schedule(self, runs: Runs) -> batch.Schedule:
        kind = self.is_chaotic, self.is_whole
        return batch.schedule_of(runs.spinup, runs.steps, self._room, *kind)

    def _starts_of(self, runs: Runs, indices: Array) -> Array:
        starts = self.starts.near(runs.origin) if len(runs.origin) else self.starts
        seeds = runs.seeds[indices].tolist()
        states = {seed: starts[seed] for seed in set(seeds)}
        return np.array([states[seed] for seed in seeds])

    def _with_noise(self, runs: Runs, indices: Array) -> Dynamics:
        """Give the dynamics with a key for each run's noise. Runs of one seed have the same."""
        if not self.dynamics.traits.is_noisy:
            return self.dynamics
        keys = np.array([self.starts.noise(seed) for seed in runs.seeds[indices].tolist()])
        return self.dynamics.with_noise(keys if len(keys) > 1 else float(keys[0]))

    def _blank(self, runs: Runs, batches: int, fill: float) -> Arrays:
        dynamics = self.dynamics
        arrays = {
            "table": np.full((batches, runs.lanes, batch.ROWS, dynamics.objectives), fill),
            "drift": np.zeros((batches, 2, len(self._watched))),
            "products": np.zeros((batches, 2, self._terms(runs), self._terms(runs))),
        }
        return arrays | ({"end": np.full((batches, dynamics.size), fill)} if runs.keeps_end else {})

    def _batches(self, runs: Runs, part: range, carry: Array) -> tuple[Arrays, Array]:
        arrays = self._blank(runs, len(part), np.nan)
        for row, number in enumerate(part):
            indices = np.arange(number * runs.lanes, min((number + 1) * runs.lanes, runs.count))
            for name, found in self._batch(runs, indices, self.loop.quietly()).items():
                arrays[name][row, : len(found)] = found
        return arrays, carry

    def _second_try(self, runs: Runs, indices: Array) -> Arrays:
        store = self.loop.store
        name = f"again_{runs.key}_{indices[0]}_{len(indices)}"
        if stored := store and store.load(name):
            return stored
        found = self._batch(runs, indices, self.loop.quietly().unsaved())
        if not found:
            blank = self._blank(runs, 1, np.nan)
            return {"table": blank["table"][0, : len(indices)], "drift": blank["drift"][0]}
        if store and np.isfinite(found["table"][:, batch.MEAN]).any(axis=1).all():
            store.save(name, found)
        return found

    def _batch(self, runs: Runs, indices: Array, loop: ChunkedLoop) -> Arrays:
        """Make these runs. It gives nothing if the model raises an error."""
        start = perf_counter()
        try:
            with np.errstate(all="ignore"):
                starts = self._starts_of(runs, indices)
                schedule = self._schedule(runs)
                dynamics = self._with_noise(runs, indices)
                terms = partial(drift.terms_of, count=self._terms(runs), ignored=self.unbounded)
                found = batch.run_batch(dynamics, runs, indices, starts, schedule, loop, terms)
        except RUN_FAILURES as error:
            self._raised = str(error)
            return {}
        self.timed += perf_counter() - start, runs.lanes * runs.work / runs.count
        return found

    def _reason(self, runs: Runs, index: int) -> str:
        """Find where a run that raised nothing stops being finite, if that is cheap."""
        if self.is_whole:
            return _UNKNOWN
        dt = self.dynamics.dt / 2**runs.halvings
        dynamics = self._with_noise(runs, np.array([index]))
        dynamics = dynamics.replace(parameters=runs.parameters[index], dt=dt)
        edges = self._schedule(runs).edges[self._schedule(runs).stops] * 2**runs.halvings
        try:
            with np.errstate(all="ignore"):
                orbit(dynamics, self._starts_of(runs, np.array([index]))[0], edges)
        except RUN_FAILURES as error:
            return str(error)
        return _UNKNOWN
