"""The plan that the survey makes for a trajectory, which all its ranks then follow."""

from dataclasses import dataclass, field, replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.findings import Finding, findings_of
from parlss.core.grid import portion
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Scales
from parlss.runtime.record import Record


@dataclass(frozen=True)
class PilotResult:
    """Holds what the first rank learns of a trajectory, and tells the others."""

    start: Array  # (state,) after the spin-up
    scale: Array  # (state,)
    increments: Array  # the sizes of any finite differences
    natural_steps: float  # the block length that would suit the dynamics
    correlation_steps: float  # about how many steps the trajectory takes to forget its past
    block_steps: int
    attractor: Array  # (points, up to 3 variables), to draw
    at_rest: bool  # it is settling on a fixed point
    magnitudes: Array  # (objectives,) the largest during the spin-up
    findings: list[Finding]
    limits: Array = field(default_factory=lambda: np.zeros(0))  # see `scales/limits.py`
    headroom: float = 1.0
    is_chaotic: bool = False  # as far as so short a run shows
    slips: bool = False  # it is forced, and its shadow may slide along the flow all the same
    conserves: bool = False  # the model conserves a linear quantity
    noise: float = 1.0  # the key of any noise
    # The angles and clocks.
    unbounded: Array = field(default_factory=lambda: np.zeros(0, dtype=int))
    # For a scheme that carries only some directions:
    directions: int = 0
    overlap: int = 0  # blocks before a rank's own whose states it needs
    subdomains: int = 0  # the parts that time is cut into, if that must outlast a change of ranks
    # The blocks at which subdomains were cut again, when the run was resumed on more ranks.
    cuts: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    @classmethod
    def from_record(cls, record: Record) -> "PilotResult":
        found = cls(**record)
        return replace(found, findings=findings_of(found.findings))

    def bounds(self, blocks: int) -> list[int]:
        """Give the block at which each subdomain starts, and the block at which the last ends."""
        even = [portion(blocks, self.subdomains, i).start for i in range(self.subdomains)]
        return sorted({*even, *self.cuts.tolist(), blocks})

    def apply(self, dynamics: Dynamics) -> Dynamics:
        """Give the dynamics the scales that the survey has found, and this trajectory's noise."""
        scales = Scales(self.scale, self.increments, self.limits, self.headroom)
        return replace(dynamics.with_noise(self.noise), scales=scales, slips=self.slips)
