"""Turns an amount of work into runs of suitable lengths, and their means into samples."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import RUN_FAILURES, ComputationError
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import Starts
from parlss.runs.replicas import BINS, Means, Replicas, Runs
from parlss.runs.sample import Round, Sample, variance_in_time
from parlss.runtime.loop import ChunkedLoop
from parlss.survey.problem import Problem

SPINUP_SHARE = 16  # a run this many times longer than the spin-up gets a longer one
FORCING_PROBES = 8

Order = tuple[Sample, float]  # with the steps to spend on it


class Sampler:
    """Collective, where it runs the model. `spinup` and `shortest` are in steps, and a forced
    model's runs end by the step `last`."""

    def __init__(self, replicas: Replicas, spinup: int, shortest: int, last: float) -> None:
        self.replicas = replicas
        self.spinup = spinup
        self.shortest = max(shortest, BINS)
        self.last = last
        dynamics = replicas.dynamics
        self.is_forced = dynamics.traits.is_forced
        self.spread = np.zeros(dynamics.objectives)  # of each objective in time
        self.largest = np.zeros(dynamics.objectives)
        self.failure = ""  # why the last sample failed that did

    def runs(self, sample: Sample, work: float) -> Runs:
        """In chaos, more work goes to longer and to more runs alike. Without it, to longer ones."""
        moves = sample.moves
        design = 2 * moves.pairs
        designs = -(-self.replicas.dynamics.cost.lanes // design)
        shortest = self.shortest * sample.lengthening
        if self.replicas.is_chaotic:
            designs *= max(1, round(math.sqrt(work / (design * designs * shortest))))
        steps = max(shortest, work / (design * designs))
        spinup = max(self.spinup * sample.lengthening, int(steps / SPINUP_SHARE))
        if spinup + steps > self.last:
            spinup = int(min(spinup, max(self.spinup, self.last / SPINUP_SHARE)))
            steps = max(min(steps, self.last - spinup), BINS)
        first = sample.designs * moves.pairs
        name = repr((moves.name, moves.units.tolist(), sample.step, first, designs, spinup, steps))
        parameters = partial(self._parameters, sample, first)
        starts = 2**20 * (moves.seed + int(1e6 * abs(math.log(sample.step)))) + first
        return Runs(name, design * designs, parameters, starts, spinup, int(steps))

    def most_work(self, sample: Sample) -> float:
        """Of any use, where the forcing ends."""
        if np.isinf(self.last):
            return np.inf
        return self.runs(sample, 0).count * (self.last - self.spinup)

    def restarts(self, sample: Sample) -> bool:
        """Whether new runs replace the old: those that share their time or a transient."""
        return bool(sample.rounds) and (self.is_forced or bool(sample.is_shared.any()))

    def measure(self, orders: Sequence[Order]) -> None:
        replaced = [self.restarts(sample) for sample, _ in orders]
        wanted = [self.runs(*order) for order in orders]
        found = zip(orders, wanted, self.replicas.means(wanted), replaced, strict=True)
        for (sample, _), runs, means, replaces in found:
            pairs = sample.designs * sample.moves.pairs + np.arange(runs.count // 2)
            new = Round.of(means, sample.moves.signs(pairs), sample.moves, sample.step, runs.steps)
            if all_finite(means.bins):
                self._note(means)
            sample.add(new, replaces, self.largest)
            if sample.has_failed and not self.failure:
                failed = np.isfinite(means.bins).all(axis=(1, 2)).argmin()
                self.failure = self.replicas.failure(runs, int(failed))
            if sample.is_shared.any() and not self.is_forced:
                sample.lengthening = 2 * -(-runs.steps // self.shortest)

    def mean(self, work: float) -> tuple[Array, Array, Array]:
        """At the parameters themselves: each mean, its error, and how many times its own error a
        run's mean lies from the others."""
        dynamics = self.replicas.dynamics
        count = max(dynamics.cost.lanes, 2)
        steps = max(self.shortest, int(work / count))
        spinup = max(self.spinup, min(steps, int(min(self.last, 2**62))) // SPINUP_SHARE)
        steps = int(max(min(steps, self.last - spinup), BINS))

        def parameters(indices: Array) -> Array:
            return np.tile(dynamics.parameters, (len(indices), 1))

        runs = Runs(f"mean {spinup} {steps}", count, parameters, 0, spinup, steps)
        (means,) = self.replicas.means([runs])
        own = means.bins[::2]  # the others have the same starts
        if not all_finite(own):
            failed = np.isfinite(means.bins).all(axis=(1, 2)).argmin()
            raise ComputationError(self.replicas.failure(runs, int(failed)))
        self._note(means)
        scatter = own.sum(axis=1).var(axis=0) * len(own) / max(len(own) - 1, 1)
        together = variance_in_time(own.mean(axis=0), means.weights)
        alone = variance_in_time(own.swapaxes(0, 1), means.weights).mean(axis=0)
        apart = np.sqrt(scatter / (alone + (1e-3 * self.largest) ** 2 + 1e-300))
        return (
            own.sum(axis=1).mean(axis=0),
            np.sqrt(np.maximum(scatter / len(own), together)),
            apart,
        )

    def _note(self, means: Means) -> None:
        self.spread = (
            np.maximum(self.spread, means.spread) if not self.spread.all() else self.spread
        )
        self.largest = np.where(self.largest, self.largest, means.largest)

    def _parameters(self, sample: Sample, first: int, indices: Array) -> Array:
        moves = sample.moves
        rows = np.tile(self.replicas.dynamics.parameters, (len(indices), 1))
        sides = 1 - 2 * (indices[:, None] % 2)
        rows[:, moves.at] += sample.step * sides * moves.signs(first + indices // 2) * moves.units
        return rows


def last_step(dynamics: Dynamics, u: Array, known: int) -> float:
    """Where a forcing ends that is still alive at the step `known`, as a recorded one does."""

    def is_alive(step: int) -> bool:
        firsts = step - np.arange(1, FORCING_PROBES + 1) ** 2 * (1 + step // 6007)
        try:
            with np.errstate(all="ignore"):
                rows = [np.hstack(dynamics.advance(u[None], np.array([i, i + 1]))) for i in firsts]
        except RUN_FAILURES:
            return False
        return all_finite(np.array(rows)) and dynamics.space.any(np.ptp(rows, axis=0))

    if not dynamics.traits.is_forced or known < 2 * FORCING_PROBES**2 or not is_alive(known):
        return np.inf
    alive = known
    dead = next((x for x in known * 4 ** np.arange(1, 8) if not is_alive(int(x))), None)
    if dead is None:
        return np.inf
    while dead - alive > 1 + alive // 100:
        middle = int(alive + dead) // 2
        alive, dead = (middle, dead) if is_alive(middle) else (alive, middle)
    return max(known, 0.97 * alive)  # the probes reach a little way back


def sampler_of(problem: Problem, is_chaotic: bool, shortest: int, loop: ChunkedLoop) -> Sampler:
    """Collective. A sampler whose runs start near the problem's origins."""
    timing = problem.timing
    dynamics = problem.dynamics.replace(start=problem.first_time)
    spinup = timing.spinup if problem.source is None else timing.steps // 10
    with loop.team.together():
        origins = problem.origins
        last = last_step(dynamics, origins[0], timing.spinup + timing.steps)
    starts = Starts(dynamics, origins, problem.options.seed, problem.first_time)
    replicas = Replicas(dynamics, starts, is_chaotic, loop, "own" if problem.source else "")
    return Sampler(replicas, spinup, shortest, last)
