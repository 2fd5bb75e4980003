"""The trapezoid scheme (Chater, Ni, Blonigan and Wang, 2017): a block is one step.

    F = −I/h − Df_i/2,   G = I/h − Df_{i+1}/2,   d = (u_{i+1} − u_i)/h,   b = mean of ∂f/∂p

The cost is Σ ω_i |v_i|² + α Σ η_i² in the model's own units, with ω = ½ at the two ends.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.compiler.llvm.sparse import is_sparse
from parlss.core.arrays import Array, Arrays
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.tangents import require_finite
from parlss.runtime.advice import advise
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.schemes.base import (
    Footprint,
    Linearisation,
    Planning,
    Scheme,
    SchemeRequest,
    Sizes,
)
from parlss.shadowing.schemes.columns import Columns
from parlss.shadowing.schemes.shared import NOTABLE_SECONDS, cached_parts, refuse_directions
from parlss.survey.plan import PilotResult

LARGEST_ERROR = 0.01  # the relative error of the rule from which the user is warned
# A step takes about STEP_SECONDS, and ENTRY_SECONDS more for each entry of its block.
STEP_SECONDS, ENTRY_SECONDS = 1e-6, 4e-8


class Trapezoid(Scheme):
    name = "trapezoid"
    takes_rk4_steps = False
    block_steps = 1

    @classmethod
    def check(cls, request: SchemeRequest) -> None:
        if not request.has_field:
            raise InputError(
                "the trapezoid scheme needs du/dt, which this model lacks; use shooting"
            )
        if request.block_steps not in (None, 1):
            raise InputError(
                "a block of the trapezoid scheme is one step; drop --block or use shooting"
            )
        refuse_directions(cls.name, request)

    @classmethod
    def footprint(cls, sizes: Sizes) -> Footprint:
        return Footprint(unknowns=sizes.state, matrices=8, entries=4)

    @classmethod
    def plan(cls, pilot: PilotResult, planning: Planning) -> PilotResult:
        # The rule's relative error for a motion of angular frequency ω is (ω h)² / 12.
        error = 1 / planning.sample.motion_steps**2 / 12
        findings = list(pilot.findings)
        if error >= LARGEST_ERROR:
            message = (
                f"the step {planning.dynamics.dt:g} is too large for the trapezoid scheme, which "
                f"errs by about {error:.0%}; use --scheme shooting or a smaller --dt"
            )
            findings.append(Finding(Kind.TRAPEZOID_STEP, message, voids=True))
        m = planning.dynamics.size
        seconds = planning.steps * (STEP_SECONDS + ENTRY_SECONDS * m * m)
        if planning.request.is_open and seconds > NOTABLE_SECONDS:
            message = "--scheme shooting would be about ten times faster, unless the model is stiff"
            advise(message, seconds_left=seconds / planning.team.size)
            findings.append(Finding(Kind.FASTER_SCHEME, message))
        return replace(pilot, block_steps=1, findings=findings)

    @classmethod
    def rehearse(cls, dynamics: Dynamics, u: Array, columns: Columns) -> None:
        super().rehearse(dynamics.field, u, columns)

    def linearise(self, loop: ChunkedLoop) -> Linearisation:
        m = self.dynamics.size
        mask = self.dynamics.pattern() | np.eye(m, dtype=bool)
        pattern = mask if is_sparse(mask) else None
        stored = (slice(m), slice(m)) if pattern is None else np.nonzero(mask)

        def compute(part: range, carry: Array) -> tuple[Arrays, Array]:
            return self._rows_of(part, stored), carry

        block_bytes = 8 * m * (m + self.given.columns.count)
        # These rows take longer to write to a checkpoint than to compute again.
        rows, _ = loop.run(
            self.name, self.segment.blocks, compute, np.zeros(0), block_bytes, save=False
        )
        self._stretch_ends(rows)
        return Linearisation(
            blocks=Blocks(rows["F"], rows["G"], rows["d"], pattern),
            forcing=rows["forcing"],
            at_start=rows["at_start"],
            at_end=rows["at_end"],
            direct=rows["direct"],
            delayed=rows["delayed"],
            means=rows["delayed"],
            gamma_unit=1 / (self.given.pilot.natural_steps * self.dynamics.dt) ** 2,
            kick_gain=self.dynamics.dt,
            cancels_mean_dilation=False,  # the paper's formula is kept exactly
        )

    def _rows_of(self, part: range, stored: tuple[Any, ...]) -> Arrays:
        field = self.dynamics.field
        m = field.size
        h = field.dt
        dp = self.given.columns.dp
        states, steps = self._nodes(part)
        f, J = field.advance(states, steps)
        # Everything enters halved, so the Jacobians are computed that way.
        Df, DJ = field.propagate(states, steps, np.eye(m, m + dp.shape[1]) / 2, dp / 2, (f, J))
        jacobians = Df[(slice(None), *stored)]
        require_finite(field, steps, jacobians, Df[..., m:], DJ, J)
        diagonal = (np.eye(m) / h)[stored]
        dilation = 1 / h / self.given.root_alpha if self.dynamics.dilates else 0.0
        return {
            "F": -diagonal - jacobians[:-1],
            "G": diagonal - jacobians[1:],
            "d": np.diff(states, axis=0) * dilation,
            "forcing": Df[:-1, :, m:] + Df[1:, :, m:],
            "at_start": DJ[:-1, :, :m],
            "at_end": DJ[1:, :, :m],
            "direct": DJ[:-1, :, m:] + DJ[1:, :, m:],
            "delayed": (J[:-1] + J[1:]) / 2,
        }

    def _stretch_ends(self, rows: Arrays) -> None:
        """Rescale the unknown at each end of the run to √ω v, which leaves the plain cost."""
        blocks = self.segment.blocks
        self._stretch = np.ones((len(blocks) + 1, 1))
        if blocks.start == 0:
            for array in (self._stretch, rows["F"], rows["at_start"]):
                array[0] *= np.sqrt(2)
        if blocks.stop == self.segment.grid.blocks:
            for array in (self._stretch, rows["G"], rows["at_end"]):
                array[-1] *= np.sqrt(2)

    def _nodes(self, part: range) -> tuple[Array, Array]:
        return self.segment.at(part)[0], np.arange(part.start, part.stop + 2)

    def physical_v(self, v: Array, mixture: Array) -> Array:
        return v * self._stretch

    def pull_back(self, z: Array, weights: Array) -> Iterator[tuple[range, Array]]:
        for part, rows in cached_parts(self.given):
            states, steps = self._nodes(part)
            first, second = (
                self.dynamics.field.pull_back(states[end], steps[end], z[rows], weights[rows])[1]
                for end in (slice(None, -1), slice(1, None))
            )
            yield part, (first + second) / 2
