"""The runner is all that a policy sees of the model: it sizes runs, makes them, and books them."""

import contextlib
import itertools
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import TypeVar

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.findings import Finding, Kind
from parlss.model.simulation import Simulation
from parlss.model.trajectory.integrate import Starts
from parlss.runs.lanes import NUMBERS, Lanes
from parlss.runs.launches import Launches
from parlss.runs.ledger import Entry, Ledger, Requests
from parlss.runs.lengths import Lengths, Size, WholeLengths, last_step
from parlss.runs.maker import Maker
from parlss.runs.partings import Partings
from parlss.runs.run import Round, Runs
from parlss.runtime.budget import Budget
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import broadcast_record
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

Answer = TypeVar("Answer")
LANES_WITHOUT_CHAOS = 4  # as more runs would only repeat one another
BUSY_ROUND = 4  # the fewest launches of uneven length that keep two workers busy
LENGTHENING = 4  # of runs that have not settled
# Among many rounds, a variable that only wanders seems to drift in a few. So a drift counts once it
# shows in this share of the work.
DRIFTING_SHARE = 0.25
COSTLY_SECONDS, TIMED_STEPS = 0.01, 64  # a start is costly if it takes longer than both of these


class Unsettled(Exception):
    """The runs so far were too short for a slow variable. Those that follow will be longer."""


def settled(work: Callable[[], Answer]) -> Answer:
    """Do work that makes runs, and start it again each time that those are lengthened."""
    while True:
        with contextlib.suppress(Unsettled):
            return work()


class Runner:
    """Collective. With a `budget`, it lengthens its runs until the model settles in them."""

    def __init__(self, maker: Maker, lengths: Lengths, budget: Budget | None = None) -> None:
        self.dynamics = maker.dynamics
        self.loop = maker.loop
        self.lengths = lengths
        self.budget = budget
        self.ledger = Ledger(self.dynamics.objectives, lengths.is_chaotic)
        self.partings = Partings(self.dynamics.objectives)
        self.halvings = 0  # of the model's step, for all runs from now on
        self.taken_over: list[Round] = []  # rounds of the checkpoint that no policy asked for
        self._maker = maker
        self._requests = Requests(self.loop.store, self.loop.team)
        self._least_spinup = 0  # runs with a shorter one were too short to settle
        self._ends: list[tuple[Array, Array]] = []  # parameters, and a state that ended there

    def runs(self, parameters: Array, size: Size, are_paired: bool = False) -> Runs:
        """Ask for new runs, with these rows of parameters. The two of a pair share their start."""
        lanes = self.dynamics.cost.lanes
        runs = Runs(parameters, np.zeros(0, int), size.spinup, size.steps, lanes, self.halvings)
        if self._ends:
            distances = [np.linalg.norm(p - parameters.mean(axis=0)) for p, _ in self._ends]
            runs = replace(runs, origin=self._ends[np.argmin(distances)][1])
        keeps_end = self.has_lengthened and not self.dynamics.traits.is_forced
        places = np.arange(len(parameters)) // (2 if are_paired else 1)
        # The seeds follow from the request, and from how often the same one has been made before.
        for occurrence in itertools.count():
            first = 2**24 * (1 + zlib.crc32(f"{runs.key} {occurrence}".encode()))
            fresh = replace(runs, seeds=first + places, keeps_end=keeps_end)
            if fresh.key not in self._requests.claimed:
                break
        return fresh

    def at(self, parameters: Array, work: float, count: int = 1) -> Runs:
        """Ask for at least so many independent runs at one set of parameters."""
        size = self.lengths.size(work, count)
        return self.runs(np.tile(parameters, (size.count, 1)), size)

    def make(self, wanted: list[Runs]) -> list[Round]:
        """Make these runs, and enter them in the ledger. It may raise `Unsettled`."""
        others = self._made(self._requests.claim(wanted))
        self.taken_over += others
        rounds = self._made(wanted)
        if drifting := [found.runs for found in rounds if found.drifting]:
            self._lengthen(drifting)
        return rounds

    @property
    def has_lengthened(self) -> bool:
        """Whether a slow variable has been found, and the runs lengthened for it."""
        return bool(self._least_spinup)

    @property
    def sees_only_outputs(self) -> bool:
        """Whether a simulator has a state, but is called once for each run, which hides that."""
        return isinstance(self._maker, Lanes) and self._maker.is_whole

    @property
    def has_seeds(self) -> bool:
        """Whether a run's seed may choose its noise, which the two runs of a pair then share."""
        traits = self.dynamics.traits
        return traits.is_noisy or (self.lengths.is_chaotic and not traits.has_state)

    @property
    def split(self) -> str:
        """Names an objective of a `Simulation` whose mean depends on the seed, if there is one."""
        return self._maker.split if isinstance(self._maker, Launches) else ""

    def counts(self, entry: Entry | Runs) -> bool:
        """Tell whether earlier runs are as settled and as fine as those from now on."""
        return entry.spinup >= self._least_spinup and entry.halvings == self.halvings

    def drifting(self, at: slice) -> str:
        """Name any variable that drifts in the runs which move no parameters but those `at`."""
        work: Counter[str] = Counter()
        for entry in filter(self.counts, self.ledger.entries):
            if not np.delete(entry.parameters != self.dynamics.parameters, at, axis=1).any():
                work[entry.drifting] += int(entry.count.sum()) * entry.steps
        total = work.total()
        del work[""]
        return work.most_common(1)[0][0] if work.total() > DRIFTING_SHARE * total else ""

    def steps_in(self, seconds: float) -> float:
        """Give the steps that all the ranks together can take in this time."""
        return max(seconds, 0.0) / self._maker.seconds_per_step() / 2**self.halvings

    def _made(self, wanted: list[Runs]) -> list[Round]:
        left = self.lengths.most_runs - sum(runs.count for runs in wanted)
        rounds = self._maker.make(wanted, max(left, 0)) if wanted else []
        for found in rounds:
            left -= found.retried
            self.ledger.add(found)
            if self.has_seeds:  # in chaos alone, every pair parts at once
                self.partings.add(found, self.ledger.largest)
            if found.end is not None and not self.dynamics.space.any(not all_finite(found.end)):
                self._ends.insert(0, (found.runs.parameters[0], found.end))
        if any(found.failed.any() for found in rounds) and not self.dynamics.traits.is_compiled:
            probes = self._maker.require_service(rounds, left)
            self.ledger.count += probes
            left -= probes
        self.lengths = replace(self.lengths, most_runs=left)
        return rounds

    def _lengthen(self, drifting: list[Runs]) -> None:
        """Make all later runs longer than these, and raise `Unsettled`, if that can be afforded."""
        if not self.budget:
            return
        lengths = self.lengths
        steps = LENGTHENING * max(lengths.shortest, min(runs.steps for runs in drifting))
        spinup = max(steps, 2 * max(runs.spinup for runs in drifting))
        count = sum(runs.count for runs in drifting)
        needed = max(count, lengths.fewest) * (spinup + steps)
        patience = self.budget.planned / self.dynamics.cost.replica_seconds
        most = min(patience, self.steps_in(self.budget.left())) / LENGTHENING
        if needed <= most and lengths.allows(spinup + steps) and 2 * count <= lengths.most_runs:
            self.lengths = replace(lengths, spinup=spinup, shortest=steps)
            self._least_spinup = spinup
            raise Unsettled


def runner_of(
    problem: Problem,
    lengths: Lengths,
    loop: ChunkedLoop,
    pilot: PilotResult | None = None,
    budget: Budget | None = None,
    is_whole: bool = False,
) -> Runner:
    """Collective. Make a runner whose runs start near the problem's origins."""
    timing = problem.timing
    dynamics = problem.dynamics.replace(start=problem.first_time)
    lengths = replace(lengths, is_chaotic=lengths.is_chaotic or dynamics.traits.is_noisy)
    lanes = dynamics.cost.lanes
    lanes = lanes if lengths.is_chaotic else min(lanes, LANES_WITHOUT_CHAOS)
    dynamics = replace(dynamics, cost=replace(dynamics.cost, lanes=lanes))
    with loop.team.together():
        origins = problem.origins
        last = last_step(dynamics, origins[0], timing.spinup + timing.steps)
    most_runs = problem.options.runs if budget and problem.options.runs else np.inf
    lengths = replace(
        lengths,
        spinup=lengths.spinup if problem.source is None else timing.steps // 10,
        fewest=int(max(1, min(lanes, most_runs / 16))),
        last=last,
        most_runs=most_runs,
    )
    starts = Starts(dynamics, origins, problem.options.seed, problem.first_time, is_whole)
    unbounded = pilot.unbounded if pilot and not is_whole else np.zeros(0, dtype=int)
    return Runner(
        Lanes(dynamics, starts, loop, lengths.is_chaotic, is_whole, unbounded), lengths, budget
    )


def runner_without_pilot(
    problem: Problem, loop: ChunkedLoop, budget: Budget, pilot: PilotResult | None = None
) -> Runner:
    """Collective. Make a runner whose runs have the problem's own length.

    It is for a simulator that is run whole, is costly to start, or has no tangents for a pilot.
    """
    model = problem.model
    timing = problem.timing
    if not isinstance(model, Simulation):
        is_whole = not model.why_no_shadowing or has_costly_start(problem, loop)
        own = Lengths(timing.spinup, timing.steps, bool(pilot and pilot.is_chaotic))
        if not is_whole and {"time", "spinup"} <= set(timing.chosen):  # they grow if they must
            own = replace(own, spinup=timing.spinup // 4, shortest=timing.steps // 8)
        return runner_of(problem, own, loop, pilot, budget, is_whole)
    first = model.first_runs
    most_runs = (problem.options.runs or np.inf) - first.failed - first.extra
    lengths = WholeLengths(
        spinup=timing.spinup,
        shortest=timing.steps,
        is_chaotic=not first.ignores_seed,
        fewest=1 if first.ignores_seed else int(np.clip(most_runs / 16, 1, BUSY_ROUND)),
        most_runs=most_runs,
        first=len(first.means),
        has_any_length=model.has_any_length and not model.averaged,
        largest_round=NUMBERS // first.means[0].size,
    )
    runner = Runner(Launches(problem, model, loop), lengths, budget)
    runner.ledger.count = first.failed + first.extra
    runner.ledger.lost = first.failed
    runner.ledger.failure = first.failure
    return runner


def has_costly_start(problem: Problem, loop: ChunkedLoop) -> bool:
    """Collective. Time a simulator's calls, to see whether it is their start that takes the time.

    A checkpoint keeps the answer, so that the study resumes with the same runs.
    """
    dynamics = problem.dynamics
    if not dynamics.traits.is_costly_to_start:
        return False

    def seconds(steps: int) -> float:
        start = perf_counter()
        dynamics.advance(problem.origins[:1], np.array([0, steps]))
        return float(dynamics.space.max(perf_counter() - start))

    found = None
    with loop.team.together():
        if loop.team.is_first:
            found = loop.store and loop.store.load("start")
        if loop.team.is_first and not found:
            is_slow = (one := seconds(1)) > COSTLY_SECONDS
            found = {"is_costly": is_slow and COSTLY_SECONDS < seconds(TIMED_STEPS) < 2 * one}
            if loop.store:
                loop.store.save("start", found)
    return bool(broadcast_record(loop.team, found)["is_costly"])


def of_drift(drifting: str, runner: Runner, parameters: list[str]) -> Finding:
    """Warn that a variable had not settled. It concerns these parameters, or else all."""
    time = runner.lengths.shortest * runner.dynamics.dt
    remedy = "give a larger --budget, so that they can be longer, or start from a settled u0"
    if not runner.dynamics.traits.has_state:
        remedy = "make the runs longer, or leave that series out"
    message = f"the model has not settled: {drifting} still drifts in runs of {time:.3g}; {remedy}"
    return Finding(Kind.SLOW_MODE, message, voids=True, parameters=parameters, subject="runs")


def of_runner(runner: Runner) -> list[Finding]:
    """Collective. Give the warnings about a study's runs as a whole."""
    findings = runner.ledger.findings()
    if runner.sees_only_outputs:
        message = (
            "the simulator is costly to start, so each run was one call, and only its outputs "
            "were seen. A mode that is far slower than the runs would not show in them; if the "
            "model has one, give a --spinup that outlasts it"
        )
        findings.append(Finding(Kind.SLOW_MODE, message, subject="outputs"))
    if runner.split:
        message = (
            f"runs with different seeds settle on different means of {runner.split}, so the "
            "answer is an average over seeds, and needs many runs; if they should all agree, make "
            "them longer"
        )
        findings.append(Finding(Kind.MANY_ATTRACTORS, message))
    store = runner.loop.store
    is_old = store and store.pieces("differences_*") and not store.pieces("migrated")
    if runner.loop.team.max(bool(is_old)):
        message = (
            "the checkpoint holds runs of parlss 0.3, which do not say what their parameters "
            "were, so they were kept but not used; scripts/migrate_checkpoint.py enters them"
        )
        findings.append(Finding(Kind.UNRECOGNISED, message, subject="runs"))
    return findings
