"""The contract of an estimator: it measures each trajectory, and concludes from their average."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.fields import Fields
from parlss.core.findings import Finding, findings_of
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record
from parlss.shadowing.average import Average
from parlss.shadowing.kkt.solver import SolverReport
from parlss.shadowing.regularization import Probe
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.schemes.columns import Columns


@dataclass(frozen=True)
class Method:
    """Holds the options that estimators follow."""

    objectives: list[str]
    columns: Columns
    window: str
    regularization: float | str
    adjoint: bool
    backend: str
    values: Array  # the values of the varied entries

    @property
    def names(self) -> list[str]:
        return list(self.columns.varied.shapes)

    @property
    def per_unit_change(self) -> Array:
        """The derivative of log p in each entry; 0 for an entry that is 0."""
        return np.divide(1.0, self.values, out=np.zeros(len(self.values)), where=self.values != 0)

    def for_each_entry(self, by_name: Array) -> Array:
        """Repeat an array's last axis, from a value for each name to one for each entry."""
        sizes = [at.stop - at.start for at in self.columns.varied.slices.values()]
        return np.repeat(by_name, sizes, axis=-1)


@dataclass
class TrajectoryEstimate:
    """Holds what is kept of one finished trajectory, or of the average of many."""

    # Averaged over the trajectories. The first axis is (value, standard error).
    measured: Arrays = field(default_factory=dict)
    worst: Arrays = field(default_factory=dict)  # the largest over the trajectories
    history: Arrays = field(default_factory=dict)  # of the first trajectory, to plot
    settings: dict[str, int | str] = field(default_factory=dict)  # of the first trajectory
    findings: list[Finding] = field(default_factory=list)
    trajectories: int = 1

    @classmethod
    def from_record(cls, record: Record) -> "TrajectoryEstimate":
        found = cls(**record)
        return replace(found, findings=findings_of(found.findings))


@dataclass
class Workspace:
    """Holds one trajectory on one rank, while the estimators work on it in turn."""

    method: Method
    scheme: Scheme
    average: Average
    loop: ChunkedLoop
    estimate: TrajectoryEstimate = field(default_factory=TrajectoryEstimate)
    report: SolverReport = field(default_factory=SolverReport)
    # Left by the shadowing part:
    lyapunov_blocks: float = 1.0  # the blocks in which a tangent grows by the factor e
    probes: list[Probe] = field(default_factory=list)
    fields: Fields | None = None

    @property
    def chaotic(self) -> bool:
        return bool(np.isfinite(self.lyapunov_blocks))


@dataclass(frozen=True)
class Conclusion:
    """Holds the derivatives, with the parts that the estimators so far have added."""

    value: Array  # (objectives, entries)
    error: Array  # (objectives, entries)
    trust: Array  # (objectives, names) of words, before any finding voids them
    findings: list[Finding]
    unstable: Array | None = None  # (2, objectives, entries): the unstable part and its error
    history: Arrays = field(default_factory=dict)  # more to plot


class Estimator(ABC):
    copies: ClassVar[int] = 1  # how many copies of the scheme's matrices it holds at once
    # The shadow of a forced flow may slip along it if its tangent misses its velocity by less than
    # this share. Lorenz 63 with ρ + 8 sin t misses by 0.07, and Duffing's oscillator, which has no
    # neutral direction, by 0.7.
    slip_limit: ClassVar[float] = 0.3

    def check(self, scheme: type[Scheme], dynamics: Dynamics) -> None:
        """Raise InputError for a scheme or a model that it cannot take."""
        return

    @abstractmethod
    def measure(self, work: Workspace) -> None:
        """Collective. Add to `work.estimate`."""

    @abstractmethod
    def conclude(self, method: Method, found: TrajectoryEstimate, so_far: Conclusion) -> Conclusion:
        """Add this part, from the estimate of all the trajectories together."""
