"""A scheme from outside the package: shooting in the model's own units, with no frills.

python own_scheme.py solve lorenz63 --scheme plain
"""

import sys
from dataclasses import replace

import numpy as np

from parlss import InputError
from parlss.cli import main
from parlss.model.dynamics.velocity import velocity
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.schemes import register
from parlss.shadowing.schemes.base import Footprint, Linearisation, Scheme


@register
class Plain(Scheme):
    name = "plain"

    @classmethod
    def check(cls, request):
        if not request.has_field:
            raise InputError("the plain scheme takes flows only; use shooting")

    @classmethod
    def footprint(cls, sizes):
        return Footprint(unknowns=sizes.state, matrices=7, entries=2)

    @classmethod
    def plan(cls, pilot, planning):
        return replace(pilot, block_steps=planning.request.block_steps or 20)

    def linearise(self, loop):
        m, dp = self.dynamics.size, self.given.columns.dp
        states, edges, means = self.segment.at(self.segment.blocks)
        ends, slopes = self.dynamics.propagate(states[:-1], edges, np.eye(m, m + dp.shape[1]), dp)
        f, delayed = velocity(self.dynamics, states[1:])
        d = np.diff(edges)[:, None] * self.dynamics.dt * f / self.given.root_alpha
        return Linearisation(
            blocks=Blocks(-ends[..., :m], None, d),
            forcing=ends[..., m:],
            at_start=slopes[..., :m],
            direct=slopes[..., m:],
            delayed=delayed,
            means=means,
            gamma_unit=(self.segment.grid.block / self.given.pilot.natural_steps) ** 2,
        )

    def physical_v(self, v, mixture):
        return v

    def pull_back(self, z, weights):
        states, edges, _ = self.segment.at(self.segment.blocks)
        yield self.segment.blocks, self.dynamics.pull_back(states[:-1], edges, z, weights)[1]


if __name__ == "__main__":
    sys.exit(main())
