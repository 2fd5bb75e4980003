"""Joins independent trajectories, in memory that does not grow with their number."""

import json
from dataclasses import replace

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.findings import Finding, Kind
from parlss.runtime.record import broadcast_record
from parlss.runtime.team import Team
from parlss.shadowing.workspace import TrajectoryEstimate

# A doubt about no more than this share of the trajectories voids nothing: any harm that it does is
# in their spread.
TOLERATED = 0.1
# Means that differ by this many of one trajectory's standard errors lie on different attractors.
APART = 5.0
# Means that are known to every digit must also differ by a share of an objective's mean, or of a
# variable's scale.
APART_OBJECTIVES, APART_STATES = 1e-3, 0.1


class Ensemble:
    """Each group's first rank adds its group's trajectories; `join` then merges all the ranks'."""

    def __init__(self) -> None:
        self._first: TrajectoryEstimate | None = None
        self._count = 0
        self._mean = self._squares = self._variance = np.zeros(1)
        self._worst = np.full(1, -np.inf)
        self._findings: dict[str, tuple[int, int, Finding]] = {}  # first trajectory, and count

    def add(self, index: int, estimate: TrajectoryEstimate) -> None:
        self._first = self._first or estimate
        values, errors = _flat(estimate.measured, rows=2)
        self._count += 1
        step = values - self._mean  # Welford's update, which keeps a tiny spread exact
        self._mean = self._mean + step / self._count
        self._squares = self._squares + step * (values - self._mean)
        self._variance = self._variance + errors**2
        self._worst = np.maximum(self._worst, _flat(estimate.worst, rows=1)[0])
        for kind, finding in {finding.key: finding for finding in estimate.findings}.items():
            first, count, finding = self._findings.get(kind, (index, 0, finding))
            self._findings[kind] = (first, count + 1, finding)

    def join(self, team: Team) -> TrajectoryEstimate:
        """Collective. Average all the trajectories' estimates, and keep the first's history."""
        record = broadcast_record(team, self._first)
        first = TrajectoryEstimate.from_record(record)
        total = int(team.sum(self._count))
        if total == 1:
            return first
        zeros = np.zeros(_flat(first.measured, rows=2).shape[1])
        mean = team.sum(zeros + self._count * self._mean) / total
        between = team.sum(self._squares + self._count * (self._mean - mean) ** 2) / (total - 1)
        within = team.sum(zeros + self._variance) / total
        # A few trajectories can agree by luck, so their own errors set a floor.
        errors = np.sqrt(np.fmax(between, within) / total)
        measured = _shaped(np.stack([mean, errors]), first.measured)
        worst = team.max(np.zeros_like(_flat(first.worst, rows=1), dtype=float) + self._worst)
        joined = replace(
            first, measured=measured, worst=_shaped(worst, first.worst), trajectories=total
        )
        spreads = _shaped(np.sqrt([between, within]), first.measured)
        joined.findings = self._all_findings(team, total) + _attractors(joined, spreads)
        return joined

    def _all_findings(self, team: Team, total: int) -> list[Finding]:
        found: dict[str, list[tuple[int, int, dict]]] = {}
        for data in team.collect(json.dumps(self._findings, default=vars).encode()):
            for kind, entry in json.loads(data).items():
                found.setdefault(kind, []).append(entry)
        findings = []
        for _, entries in sorted(found.items()):
            finding = Finding.from_record(min(entries)[2])
            count = sum(entry[1] for entry in entries)
            message = f"{finding.message} (in {count} of {total} trajectories)"
            if finding.kind is Kind.SHORT:
                message = (
                    "each trajectory is too short to check on its own, and may be biased by its "
                    "ends; the errors come from their spread alone. Use a longer --time"
                )
            voids = finding.voids and count > TOLERATED * total
            findings.append(replace(finding, message=message, voids=voids))
        return findings


def _attractors(joined: TrajectoryEstimate, spreads: Arrays) -> list[Finding]:
    """Warn if the trajectories seem to lie on different attractors.

    Each array of `spreads` holds the scatter between the trajectories, and then their own errors.
    """
    floors = {
        "mean": APART_OBJECTIVES * abs(joined.measured["mean"][0]) + 1e-9,
        "centre": APART_STATES * joined.worst["centre_scale"],
    }
    for name, floor in floors.items():
        between, within = spreads[name]
        if (between > np.maximum(APART * within, floor)).any():
            message = (
                "the trajectories' means differ by far more than their errors: they seem to lie "
                "on different attractors, and their average describes none; move u0 well inside "
                "one basin, or use a longer --spinup"
            )
            return [Finding(Kind.MANY_ATTRACTORS, message, voids=True)]
    return []


def _flat(arrays: Arrays, rows: int) -> Array:
    return np.concatenate([arrays[name].reshape(rows, -1) for name in sorted(arrays)], axis=1)


def _shaped(flat: Array, like: Arrays) -> Arrays:
    """Cut the columns that `_flat` has joined back into arrays like these."""
    names = sorted(like)
    stops = np.cumsum([like[name].size // len(flat) for name in names])
    parts = np.split(flat, stops[:-1], axis=1)
    return {name: x.reshape(like[name].shape) for name, x in zip(names, parts, strict=True)}
