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

REHEARSED = 8  # a rehearsal with this many blocks and columns compiles the kernel of a real run


@dataclass(frozen=True)
class SchemeRequest:
    """Holds what the user asks of a scheme. None leaves the choice to the scheme."""

    has_field: bool  # the model has du/dt
    block_steps: int | None
    directions: int | None
    is_open: bool = False  # nothing that the user has said rules out another scheme
    is_scored: bool = False  # the unstable part is wanted too
    has_arrays: bool = False  # some varied parameter has several entries


@dataclass(frozen=True)
class Sizes:
    state: int
    directions: int  # as planned; 0 before that
    columns: int
    keeps_v: bool


@dataclass(frozen=True)
class Footprint:
    """Says how much memory one block takes."""

    unknowns: int  # the length of its v
    matrices: int  # how many square matrices of that size it holds, with the factors and the Mat
    entries: int  # its entries in the Mat, counted in such square matrices
    other_numbers: int = 0


@dataclass(frozen=True)
class Planning:
    """Holds what a scheme may consult as it plans a trajectory."""

    request: SchemeRequest
    dynamics: Dynamics
    sample: PilotSample
    steps: int
    team: Team  # only its first rank plans


@dataclass(frozen=True)
class SchemeInput:
    """Holds what a scheme needs to linearise a segment."""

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
    """Holds the rows and linear forms that a scheme makes of this rank's segment."""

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
    """Turns a segment of trajectory into rows of the constraints.

    The abstract methods are the whole contract. `join` and `review` are for a scheme whose ranks
    must agree on something.
    """

    name: ClassVar[str]
    # A fixed block length, if the pilot is not to choose one.
    block_steps: ClassVar[int | None] = None
    takes_rk4_steps: ClassVar[bool] = True  # it takes RK4 steps even from the user's own states
    holds_flow_maps: ClassVar[bool] = False  # F is −Φ, in local scales or frames; G is I
    splits_space: ClassVar[bool] = False  # its sums over the state go through `dynamics.space`
    calls_lapack: ClassVar[bool] = False  # it calls LAPACK even on a small model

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
        """Say what a block takes, so that a run that would not fit is refused at once."""

    @classmethod
    @abstractmethod
    def plan(cls, pilot: PilotResult, planning: Planning) -> PilotResult:
        """Add the scheme's own choices and findings to the pilot's plan."""

    @abstractmethod
    def linearise(self, loop: ChunkedLoop) -> Linearisation:
        """Compute this rank's rows. Use `loop`, so that the work can be stopped and resumed."""

    @abstractmethod
    def physical_v(self, v: Array, mixture: Array) -> Array | None:
        """Give v in the model's units, (blocks + 1, state), for this combination of the columns."""

    @abstractmethod
    def pull_back(self, z: Array, weights: Array) -> Iterator[tuple[range, Array]]:
        """Yield ranges of blocks, each with the gradient of z · b + weights · direct in p."""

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
        """Collective. Give any doubts that the scheme has about a probe's solution."""
        return []

    def squared_size(self, v: Array, probe: int) -> Array:
        """Give |v|² at each block's start, for a probe's solution."""
        size = dots(v[:-1], v[:-1])
        return size if self.rows.remainder is None else size + self.rows.remainder[:, probe]
