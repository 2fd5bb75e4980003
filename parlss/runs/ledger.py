"""The ledger holds every run of a study so far. It is also that study's checkpoint.

A request is stored before its runs are made, and says all that they are. So a study that starts
again finds the runs that it asks for, and takes over any others as well.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays
from parlss.core.findings import Finding, Kind
from parlss.runs.run import ROUNDING, Round, Runs
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.record import broadcast_record
from parlss.runtime.team import Team

MOVING, RESTING, FAILED = range(3)  # what became of a run
AT_REST = 1e-5  # an objective rests if it varies by less than this share of its size
# The motion is dying out if its late spread is under the first share of its early one. The second
# share is enough in a run that has lost the noise of chaos, and keeps under CALM of its variance.
FADED, FADING, CALM = 0.1, 0.9, 0.01


@dataclass(frozen=True)
class Entry:
    """Holds one round's runs, with a row for those of the same parameters and the same fate."""

    parameters: Array  # (rows, parameters)
    fate: Array  # (rows,), as is the next
    count: Array
    mean: Array  # (rows, objectives)
    noise: Array  # (rows, draws, objectives): draws of that mean's error
    spinup: int
    steps: int
    halvings: int
    drifting: str

    @property
    def resting(self) -> int:
        """The number of runs that came to rest."""
        return int(self.count @ (self.fate == RESTING))

    @property
    def is_moving(self) -> bool:
        """Whether the motion goes on, in all but a quarter of the runs at most."""
        return bool(4 * self.resting <= self.count.sum())


class Ledger:
    """Collects the rounds. `spread` and `largest` are of each objective, in the first good one."""

    def __init__(self, objectives: int, is_chaotic: bool) -> None:
        self.entries: list[Entry] = []
        self.spread = np.zeros(objectives)
        self.largest = np.zeros(objectives)
        self.count = 0  # the runs that were started
        self.work = 0  # their steps
        self.lost = 0  # the runs that failed before the first that the ledger holds
        self.recovered = 0  # the runs that failed once, and then succeeded
        self.failure = ""  # why the latest run failed that did
        self._is_chaotic = is_chaotic
        self._loudness = np.zeros(objectives)  # a run's variance at first, times its steps
        # Whether each objective has been seen to move again after a rest, as rare events make it.
        self.comes_in_bursts = np.zeros(objectives, dtype=bool)

    def add(self, found: Round) -> None:
        runs = found.runs
        self.count += runs.count + found.retried
        self.recovered += found.recovered
        self.failure = found.failure or self.failure
        self.work += runs.work - runs.count * found.spared * 2**runs.halvings
        good = ~found.failed
        noise = found.noise(np.arange(runs.count))
        loudness = runs.steps * (noise**2).mean(axis=1)
        if good.any() and not self.spread.all():
            self.spread = np.maximum(self.spread, found.spreads[0, good].max(axis=0))
            self.largest = np.where(self.largest, self.largest, found.largest[good].max(axis=0))
        if good.any() and not self.entries:
            self._loudness = loudness[good].mean(axis=0)
        self._note_bursts(found)
        fates = np.where(good, self._has_died(found, loudness), FAILED)
        groups: dict[tuple[bytes, int], list[int]] = {}
        for i, fate in enumerate(fates.tolist()):
            groups.setdefault((runs.parameters[i].tobytes(), fate), []).append(i)
        firsts = [group[0] for group in groups.values()]
        entry = Entry(
            parameters=runs.parameters[firsts],
            fate=fates[firsts],
            count=np.array([len(group) for group in groups.values()]),
            mean=np.array([found.mean[group].mean(axis=0) for group in groups.values()]),
            noise=np.array([noise[group].mean(axis=0) for group in groups.values()]),
            spinup=runs.spinup,
            steps=runs.steps - found.spared,
            halvings=runs.halvings,
            drifting=found.drifting,
        )
        self.entries.append(entry)

    def _note_bursts(self, found: Round) -> None:
        """Note the objectives that were quite flat early in some run, and moved late in it."""
        _, early, late = found.spreads
        has_woken = (early <= ROUNDING * self.largest) & (late > AT_REST * self.largest)
        self.comes_in_bursts |= has_woken.any(axis=0)

    def _has_died(self, found: Round, loudness: Array) -> Array:
        """Tell, for each run, whether all its objectives have come to rest or are about to."""
        overall, early, late = found.spreads
        # A motion that has only shrunk keeps its noise, for its size.
        shrinking = np.minimum(overall / (self.spread + TINY), 1.0) ** 2
        is_calm = self._is_chaotic & (loudness < CALM * shrinking * self._loudness)
        fades = late < np.where(is_calm, FADING, FADED) * early
        rests = fades | (late <= AT_REST * found.largest)
        # An objective that comes in bursts is often quiet by chance. So a run counts as resting
        # only if the model also has an objective that usually moves all the time.
        is_steady = ~self.comes_in_bursts & (self.spread > AT_REST * self.largest)
        if self.comes_in_bursts.any() and not is_steady.any():
            return np.zeros(len(rests), dtype=bool)
        return np.asarray(rests.all(axis=1))

    def findings(self) -> list[Finding]:
        """Say how many runs failed, and why."""
        lost = self.lost + sum(int(x.count[x.fate == FAILED].sum()) for x in self.entries)
        said = []
        if lost:
            said.append(f"{lost} failed and were left out")
        if self.recovered:
            said.append(f"{self.recovered} failed once and succeeded when tried again")
        message = f"of {self.count} runs, {', and '.join(said)}; in the last, {self.failure}"
        return [Finding(Kind.FAILED_RUNS, message)] if said else []

    def table(self, dt: float) -> Arrays:
        """Give the arrays of `result.runs`, with a row for each set of parameters.

        Runs with a longer spin-up or a shorter step supersede the others in the mean.
        """
        rows: dict[bytes, list[tuple[Entry, int]]] = {}
        for entry in self.entries:
            for i, parameters in enumerate(entry.parameters):
                rows.setdefault(parameters.tobytes(), []).append((entry, i))
        found = [_row(parts, dt) for parts in rows.values()]
        names = sorted(found[0]) if found else []  # the order in which a file gives them
        return {name: np.array([row[name] for row in found]) for name in names}


def _row(parts: list[tuple[Entry, int]], dt: float) -> dict[str, Array | float]:
    """Join the rows of entries that have the same parameters."""
    good = [(entry, i) for entry, i in parts if entry.fate[i] != FAILED]
    best = max(((not entry.drifting, entry.halvings) for entry, _ in good), default=None)
    used = [(entry, i) for entry, i in good if (not entry.drifting, entry.halvings) == best]
    steps = np.array([entry.count[i] * entry.steps for entry, i in used])
    shares = steps / (steps.sum() + TINY)
    entry, i = parts[0]
    mean = variance = np.full(entry.mean.shape[1], np.nan)
    if used:
        mean = shares @ np.array([x.mean[j] for x, j in used])
        variance = shares**2 @ np.array([(x.noise[j] ** 2).mean(axis=0) for x, j in used])
    count = sum(x.count[j] for x, j in parts)
    return {
        "params": entry.parameters[i],
        "mean": mean,
        "stderr": np.sqrt(variance),
        "time": steps.sum() * dt,
        "count": count,
        "failed": count - sum(x.count[j] for x, j in good),
    }


class Requests:
    """Collective. Keeps the requests in a checkpoint, and knows which have been made again."""

    def __init__(self, store: CheckpointStore | None, team: Team) -> None:
        self._store = store
        self._team = team
        self.claimed: set[str] = set()  # the keys of those that this study has made
        self._stored: dict[str, Runs] = {}
        self._migrated: list[str] = []
        self._next = 0
        if not store:
            return
        with team.together(alarm=False):
            pieces = store.pieces("asked") if team.is_first else []
            numbers = sorted(piece.start for piece in pieces)
            records = {n: store.load(f"asked.{n}-{n + 1}") for n in numbers}
        for number in broadcast_record(team, {"numbers": numbers})["numbers"]:
            self._next = number + 1
            if record := broadcast_record(team, records.get(number) or {}):
                is_migrated = record.pop("is_migrated", False)
                runs = Runs(**record)
                if is_migrated:
                    self._migrated.append(runs.key)
                self._stored[runs.key] = runs

    def claim(self, wanted: list[Runs]) -> list[Runs]:
        """Note these requests. If all are new, give any stored ones that nothing has asked for."""
        keys = [runs.key for runs in wanted]
        if self._stored.keys().isdisjoint(keys):
            others = [runs for key, runs in self._stored.items() if key not in self.claimed]
        else:  # but no request would ever ask for the runs of an earlier release
            others = [self._stored[key] for key in self._migrated if key not in self.claimed]
        self.claimed |= {*keys, *(runs.key for runs in others)}
        if self._store:
            with self._team.together(alarm=False):
                for key, runs in zip(keys, wanted, strict=True):
                    if key not in self._stored:
                        self._save(self._store, runs)
        return others

    def _save(self, store: CheckpointStore, runs: Runs) -> None:
        if self._team.is_first:
            store.save(f"asked.{self._next}-{self._next + 1}", vars(runs))
        self._next += 1
