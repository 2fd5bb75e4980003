"""Makes a `Simulation`'s runs, a launch for each, and tries failures again.

No run depends on who made it, or on when. So neither does any answer.
"""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.error_bars import widened_error
from parlss.core.errors import ComputationError
from parlss.core.layout import Layout
from parlss.model.dynamics.gaps import Gaps
from parlss.model.series import BLOCKS, regrouped
from parlss.model.simulation import Simulation
from parlss.runs import batch, drift
from parlss.runs.launch import Launch, launched, seed_of
from parlss.runs.maker import Maker, needed_of, outage
from parlss.runs.run import BINS, Round, Runs
from parlss.runs.spin_up import blocks_to_skip
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record
from parlss.survey.problem import Problem

POOLED = 32  # the latest so many differences between like runs give the noise of a statistic


class Launches(Maker):
    """Collective."""

    def __init__(self, problem: Problem, model: Simulation, loop: ChunkedLoop) -> None:
        self.dynamics = problem.dynamics
        self.loop = loop
        self._problem = problem
        self._model = model
        first = model.first_runs
        self._shapes = problem.dynamics.statistics.shapes
        columns = Layout(first.shapes).entries(self._shapes)
        self._unused = list(first.means[..., columns])  # they serve as the first runs at the start
        self._timed = np.array([first.seconds, first.rows]) / 1e3  # a guess, of little weight
        self._weights = batch.schedule_of(0, 16 * BLOCKS, BLOCKS // BINS, True, True).weights
        # Names an objective that never forgets its seed, as where that picks one of two attractors.
        # Then, as for finished statistics, only the scatter between runs shows their noise.
        self.split = ""
        self._deviations = np.zeros((0, self.dynamics.objectives))
        self._least_skipped = 0.0  # steps, as the first runs have shown

    def seconds_per_step(self) -> float:
        return float(self.loop.team.max(self._timed[0] / self._timed[1]))

    def make(self, wanted: list[Runs], spare: float) -> list[Round]:
        places = [(runs, i) for runs in wanted for i in range(runs.count)]
        records = [self._first_run(*place) for place in places]
        new = [i for i, record in enumerate(records) if not record]
        for i, record in zip(new, self._launched([places[i] for i in new]), strict=True):
            records[i] = record
        failed = [i for i, record in enumerate(records) if "failure" in record]
        again = failed[: int(min(len(failed), spare))]
        # A failure may come from its seed, unless another run has succeeded with that.
        good = {runs.seeds[i] for (runs, i), x in zip(places, records, strict=True) if "means" in x}
        retried = self._launched([places[i] for i in again], good)
        for i, record in zip(again, retried, strict=True):
            records[i] = {"earlier_failure": records[i]["failure"], **record}
        left = iter(records)
        return [self._round(runs, [next(left) for _ in runs.seeds]) for runs in wanted]

    def require_service(self, rounds: list[Round], spare: float) -> int:
        lost = sum(int(found.failed.sum()) for found in rounds)
        is_all = lost == sum(found.runs.count for found in rounds)
        if spare < 2 or any(found.recovered for found in rounds) or (lost < 2 and not is_all):
            return 0
        timing = self._problem.timing
        seeds = rounds[0].runs.seeds[0] + np.arange(2)
        runs = Runs(np.tile(self.dynamics.parameters, (2, 1)), seeds, timing.spinup, timing.steps)
        for index in range(runs.count):
            (record,) = self._launched([(runs, index)])
            if "means" in record:
                return index + 1
        raise ComputationError(outage(record["failure"]))

    def _first_run(self, runs: Runs, index: int) -> Record:
        is_first = np.array_equal(runs.parameters[index], self.dynamics.parameters)
        if self._unused and is_first and self._multiple(runs) == 1:
            return {"means": self._unused.pop(0)}
        return {}

    def _multiple(self, runs: Runs) -> int:
        """Give the length of these runs, over that of the first ones."""
        timing = self._problem.timing
        return max(1, round((runs.spinup - timing.spinup + runs.steps) / timing.steps))

    def _launched(self, places: list[tuple[Runs, int]], good: Any = None) -> list[Record]:
        """Make these runs. A second try keeps its seed only if that is among the `good` ones."""
        launches = [self._launch(runs, index, good) for runs, index in places]
        start = perf_counter()
        records = launched(launches, self.loop, self._problem.options.executor) if places else []
        pairs = zip(places, records, strict=True)
        if steps := sum(runs.work / runs.count for (runs, _), x in pairs if "is_new" in x):
            # Later rounds are larger, so they tell more of how many workers there are.
            self._timed = self._timed / 2 + (perf_counter() - start, steps)
        return records

    def _launch(self, runs: Runs, index: int, good: Any) -> Launch:
        model = self._model
        first = model.first_runs
        own_seed = int(runs.seeds[index])
        is_new_seed = good is not None and own_seed not in good
        length = first.spinup + first.time * self._multiple(runs)
        needed = np.zeros(self.dynamics.objectives, dtype=bool)
        needed[needed_of(self.dynamics)] = True
        return Launch(
            run=model.run,
            layout=model.layout,
            averaged=model.averaged,
            parameters=runs.parameters[index],
            seed=seed_of(self._problem.options.seed, own_seed, is_new_seed),
            time=length if model.has_any_length else None,
            spinup=first.spinup,
            length=length,
            name=f"launch_{runs.key}_{index}",
            store=self.loop.store,
            shapes=self._shapes,
            needed=needed[: self.dynamics.statistics.size],
        )

    @np.errstate(all="ignore")
    def _round(self, runs: Runs, records: list[Record]) -> Round:
        blocks = 1 if self._model.averaged else BLOCKS
        blank = np.full((blocks, self.dynamics.statistics.size), np.nan)
        means = np.stack([record.get("means", blank) for record in records], axis=1)
        failed = np.array(["means" not in record for record in records])
        drifting = ""
        if not self._model.averaged and not failed.all():
            means, drifting = self._settled(runs, means, failed)
        means = self.dynamics.outputs.values_of_replicas(means, runs.parameters)
        table = batch.rows_of(np.broadcast_to(means, (BLOCKS, *means.shape[1:])), self._weights)
        failed = self.failed(table)
        found = self.round_of(runs, table, self._weights)
        failures = [x.get("failure", x.get("earlier_failure")) for x in records]
        is_retried = np.array(["earlier_failure" in record for record in records])
        found = replace(
            found,
            drifting=drifting,
            retried=int(is_retried.sum()),
            recovered=int((is_retried & ~failed).sum()),
            failure=next(filter(None, failures[::-1]), ""),
        )
        if not self._model.averaged and not self.split and (is_split := found.is_split()).any():
            self.split = self._problem.objectives[is_split.argmax()]
        return self._with_pooled_noise(found) if self._model.averaged or self.split else found

    def _settled(self, runs: Runs, means: Array, failed: Array) -> tuple[Array, str]:
        """Cut the spin-up off these runs, and name an objective that still drifts, if one does."""
        outputs = self.dynamics.outputs
        columns = drift.watched(means.shape[2])
        if isinstance(outputs, Gaps) and outputs.is_needed.any():
            columns = np.flatnonzero(outputs.is_needed)[drift.watched(outputs.is_needed.sum())]
        watched = np.nan_to_num(means[..., columns], posinf=0.0, neginf=0.0)
        pooled = [watched[:, ~failed]]
        # What two runs of one seed differ by may have far less noise to hide a transient in.
        is_pair = (runs.seeds[:-1] == runs.seeds[1:]) & ~failed[:-1] & ~failed[1:]
        if is_pair.any():
            pooled.append(np.diff(watched, axis=1)[:, is_pair])
        block = self._multiple(runs) * self._problem.timing.steps / BLOCKS
        least = max(self._least_skipped, runs.spinup - self._problem.timing.spinup)
        found = blocks_to_skip(np.hstack([x.mean(axis=1) for x in pooled]))
        skipped = max(found, min(int(np.ceil(least / block)), 3 * BLOCKS // 4))
        if self._multiple(runs) == 1 and not self._least_skipped:
            self._least_skipped = max(found, 1) * block
        sums = np.hstack([drift.sums_of(regrouped(x[skipped:], BINS), BINS) for x in pooled])
        slowest = drift.slowest(sums, np.tile(columns, len(pooled)), np.zeros(0))
        label = self.dynamics.statistics.labels()[slowest] if slowest >= 0 else ""
        return regrouped(means[skipped:]), label

    def _with_pooled_noise(self, found: Round) -> Round:
        """Give the runs bins that scatter as runs of equal parameters have done."""
        self._deviations = np.vstack([self._deviations, found.deviations()])[-POOLED:]
        count = len(self._deviations)
        rng = np.random.default_rng([self._problem.options.seed, int(found.runs.seeds[0])])
        shares = rng.normal(size=(found.runs.count, BINS, count)) * np.sqrt(BINS / max(count, 1))
        bins = found.mean[:, None] + widened_error(shares, count) @ self._deviations
        spreads = np.broadcast_to(bins.std(axis=1), found.spreads.shape)
        scatter = (self._deviations**2).sum(axis=0) / max(count, 1)
        return replace(found, bins=bins, spreads=spreads, scatter=scatter)
