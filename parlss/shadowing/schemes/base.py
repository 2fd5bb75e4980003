"""The contract of a scheme. It turns a segment into rows  F_j v_j + G_j v_{j+1} − d_j η_j = b_j,
and into each block's share of the sensitivity,

    at_start_j · v_j + at_end_j · v_{j+1} + η_j (delayed_j − <J>) + direct_j.

v and η are scaled so that the cost is |v|² + |η|². CONTRIBUTING.md says how to add a scheme.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from parlss.core.arrays import Array, dots
from parlss.core.findings import Finding
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.segment import Segment
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.team import Team
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.schemes.columns import Columns
from parlss.survey.plan import PilotResult
from parlss.survey.record import PilotSample

REHEARSED = 8  # blocks and columns: enough to get the kernel of a real run


@dataclass(frozen=True)
class SchemeRequest:
    """What the user asks of a scheme. None leaves the choice to it."""

    has_field: bool  # the model has du/dt
    block_steps: int | None
    directions: int | None
    is_open: bool = False  # another scheme would do as well, for all that the user has said
    is_scored: bool = False  # the unstable part is wanted too


@dataclass(frozen=True)
class Sizes:
    state: int
    directions: int  # as planned; 0 before that
    columns: int
    keeps_v: bool


@dataclass(frozen=True)
class Footprint:
    """What one block takes."""

    unknowns: int  # the length of its v
    matrices: int  # of that size squared, with the factors and the Mat
    entries: int  # of the Mat, in multiples of that size squared
    other_numbers: int = 0


@dataclass(frozen=True)
class Planning:
    """What a scheme may consult as it plans a trajectory."""

    request: SchemeRequest
    dynamics: Dynamics
    sample: PilotSample
    steps: int
    team: Team  # only its first rank plans


@dataclass(frozen=True)
class SchemeInput:
    """What a scheme works from."""

    request: SchemeRequest
    dynamics: Dynamics
    pilot: PilotResult
    segment: Segment
    columns: Columns
    alpha: float
    keeps_v: bool  # `physical_v` or `pull_back` will be called

    @property
    def root_alpha(self) -> float:
        return float(np.sqrt(self.alpha))


@dataclass(frozen=True)
class Linearisation:
    """What a scheme makes of this rank's segment."""

    blocks: Blocks
    forcing: Array  # (blocks, unknowns, columns)
    at_start: Array  # (blocks, objectives, unknowns)
    direct: Array  # (blocks, objectives, columns)
    delayed: Array  # (blocks, objectives): J where the dilation acts
    means: Array  # (blocks, objectives): the mean of J
    gamma_unit: float  # the γ that does here what γ = 1 does to shooting blocks of natural length
    at_end: Array | None = None  # like at_start
    kick_gain: float = 1.0  # how far b = 1 in one block moves v
    remainder: Array | None = None  # (blocks, probes): what |v|² has besides the unknowns
    cancels_mean_dilation: bool = True  # whether the end effect of η is to be subtracted


class Replan(Exception):
    """Raised by `Scheme.join` on every rank, to linearise again under another plan."""

    def __init__(self, pilot: PilotResult) -> None:
        self.pilot = pilot


class Scheme(ABC):
    """The abstract methods are the whole contract. `join` and `review` are for schemes whose
    ranks must agree on something."""

    name: ClassVar[str]
    block_steps: ClassVar[int | None] = None  # if it is not for the pilot to find
    takes_rk4_steps: ClassVar[bool] = True  # even on the user's own states
    holds_flow_maps: ClassVar[bool] = False  # F is −Φ, in local scales or frames; G is I
    splits_space: ClassVar[bool] = False  # its sums over the state go through `dynamics.space`
    calls_lapack: ClassVar[bool] = False  # even on a small model

    def __init__(self, given: SchemeInput, loop: ChunkedLoop) -> None:
        self.given = given
        self.dynamics = given.dynamics
        self.segment = given.segment
        self.rows = self.linearise(loop)

    @classmethod
    @abstractmethod
    def check(cls, request: SchemeRequest) -> None:
        """Raise InputError for a model or an option that the scheme cannot take."""

    @classmethod
    @abstractmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        """By this a run that would not fit is refused before it allocates."""

    @classmethod
    @abstractmethod
    def plan(cls, pilot: PilotResult, planning: Planning) -> PilotResult:
        """The pilot's result, with the scheme's own choices and findings."""

    @abstractmethod
    def linearise(self, loop: ChunkedLoop) -> Linearisation:
        """Local work, in `loop` so that it can be stopped and resumed."""

    @abstractmethod
    def physical_v(self, v: Array, mixture: Array) -> Array | None:
        """v in the model's units, (blocks + 1, state), for this combination of the columns."""

    @abstractmethod
    def pull_back(self, z: Array, weights: Array) -> Iterator[tuple[range, Array]]:
        """Blocks, and z · b + weights · direct for each of them in every parameter."""

    @classmethod
    def rehearse(cls, dynamics: Dynamics, u: Array, columns: Columns) -> None:
        """Compile what `linearise` will need, while the first rank pilots."""
        if dynamics.traits.is_compiled:
            count = min(dynamics.size + columns.count, REHEARSED)
            starts = np.tile(u, (REHEARSED, 1))
            dynamics.propagate(
                starts, np.arange(REHEARSED + 1), np.eye(dynamics.size, count), columns.dp[:, :0]
            )

    def join(self, team: Team) -> list[Finding]:
        """Collective. Finish what needs the other ranks, or raise Replan."""
        return []

    def review(self, v: Array, probe: int, team: Team) -> list[Finding]:
        """Collective. Doubts about a probe's solution."""
        return []

    def squared_size(self, v: Array, probe: int) -> Array:
        """|v|² at each block's start, for a probe's solution."""
        size = dots(v[:-1], v[:-1])
        return size if self.rows.remainder is None else size + self.rows.remainder[:, probe]
