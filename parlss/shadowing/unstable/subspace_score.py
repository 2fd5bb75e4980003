"""The score of the subspace scheme, with no array of the state's size squared.

The system across the flow is solved in the M coordinates of the frames Q_j. That gives A and w
inside the frames. Their parts outside, ⊥, come from later blocks (docs/method.md):

    Y_j = Q_{j+1} A_j + (Φ_{j+1}ᵀ Y_{j+1} P_{j+1}⁻¹ P_{j+1,j})⊥
    w_j = Q_{j+1} ω_j + (Φ_{j+1}ᵀ w_{j+1} − v_{j+1})⊥

P is I − Cᵀ S⁻¹ C. The first is a pass backwards. The second is turned into a pass forwards, so
that it serves every parameter. That moves a little of Z to the next blocks, and changes no sum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from parlss.core.arrays import Array, Arrays, clamped, transposed
from parlss.model.trajectory.tangents import scaled_tangents
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.average import Average
from parlss.shadowing.schemes.directions import fading_blocks
from parlss.shadowing.schemes.subspace import Subspace
from parlss.shadowing.solver import forcing_gradient
from parlss.shadowing.unstable.score import Score, ScoreForm, factored

# A pass starts between these numbers of blocks early, to forget that it started from nothing.
SHORTEST_LEAD, LONGEST_LEAD = 4, 16
Pass = Callable[[range, Array], tuple[Arrays, Array]]


@dataclass(frozen=True)
class SubspaceForm(ScoreForm):
    """Z also has outside_start · v*_j + outside_end · v*_{j+1}, for the part v* of v outside."""

    outside: Array  # (blocks, columns): that sum
    outside_start: Array  # (blocks, state), as is the next; empty if every entry has a column
    outside_end: Array


class SubspaceScore(Score):
    needs_gamma = True  # without it, P is zero

    def __init__(self, scheme: Subspace, average: Average, loop: ChunkedLoop) -> None:
        super().__init__(scheme, average, loop)
        self._pull_back = scheme.pull_back
        self._frames = scheme.node_frames()
        rate = scheme.weakest_growth(loop.team) / scheme.segment.grid.blocks
        lead = clamped(fading_blocks(rate), SHORTEST_LEAD, LONGEST_LEAD)
        self._lead = min(scheme.given.pilot.overlap, lead, self.kkt.count)
        # The outside terms that are kept.
        self._kept = slice(0 if scheme.given.columns.complete else None)

    def form(self, gamma: float, wanted: Array | None = None) -> SubspaceForm:
        M = self.kkt.m
        inverse = self._inverse(gamma)
        chosen = self._with_leads(wanted)
        pilot = self._scheme.given.pilot
        kind = f"score_{gamma:.6e}_{int(wanted is None)}_{pilot.directions}_{pilot.subdomains}"
        kind += self._scheme.given.columns.suffix
        nothing = np.zeros((self._dynamics.size, M))
        backwards = partial(self._backwards, gamma, inverse, chosen)
        terms = self._run(f"{kind}_backwards", backwards, nothing, by=-1)
        forwards = partial(self._forwards, terms["at_w"], chosen)
        rows = self._run(f"{kind}_forwards", forwards, nothing[:, 0], by=1)
        at_start, at_end, at_b = self._by_stretch(slice(None), terms["in_stretch"])
        terms["outside_end"] -= rows["outside_end"]
        return SubspaceForm(
            at_start=terms["at_start"][:, :M] + at_start,
            at_end=terms["at_end"][:, :M] + at_end,
            at_w=rows["at_w"],
            at_b=at_b,
            direct=terms["direct"],
            outside=terms["at_start"][:, M:] + terms["at_end"][:, M:] - rows["outside"],
            outside_start=terms["outside_start"],
            outside_end=terms["outside_end"],
        )

    def _with_leads(self, wanted: Array | None) -> Array:
        """Mark the wanted blocks, and those through which a pass reaches any rank's."""
        if wanted is None:
            return np.ones(self.kkt.count, dtype=bool)
        padded = np.pad(wanted, self._lead, constant_values=self._loop.team.size > 1)
        return np.convolve(padded, np.ones(2 * self._lead + 1), "valid") > 0

    def _run(self, kind: str, compute: Pass, nothing: Array, by: int) -> Arrays:
        """Pass over this rank's blocks, forwards or (by −1) backwards, after its neighbour."""
        team = self._loop.team
        own = range(self.kkt.count)[::by]
        carried = nothing
        with team.together():
            if team.size > 1 and self._lead:
                carried = compute(own[-self._lead :], nothing)[1]
        carried = team.shift(carried, by=by)
        blocks = self._scheme.segment.blocks
        first = blocks.start if by > 0 else self._scheme.segment.grid.blocks - blocks.stop
        turns = range(first, first + len(own))

        def in_turn(part: range, carry: Array) -> tuple[Arrays, Array]:
            return compute(own[part.start - first : part.stop - first], carry)

        with team.together():
            rows, _ = self._loop.run(kind, turns, in_turn, carried, nothing.nbytes)
        return {name: array[::by] for name, array in rows.items()}

    def _backwards(
        self, gamma: float, inverse: tuple[Array, ...], chosen: Array, part: range, carried: Array
    ) -> tuple[Arrays, Array]:
        """Give Z's coefficients, with w's in the whole state.

        `carried` is the next block's Φᵀ Y P⁻¹.
        """
        on, above, leaks = inverse
        M = self.kkt.m
        run = slice(part[-1], part[0] + 1)
        A, P = self._weights(run, gamma, on[run.start : run.stop + 1], above[run])
        assert P is not None
        factors, inverses = factored(P, np.broadcast_to(np.eye(M), P.shape), gamma)
        factors = transposed(np.triu(factors))
        links = gamma * A - self.kkt.blocks.F[run] @ P  # the block (j + 1, j) of P
        rows = self._empty_terms(len(part), self._dynamics.size)
        for row, j in enumerate(part):
            if not chosen[j]:
                carried = np.zeros_like(carried)
                continue
            i = j - run.start
            start, end = (frame[:, :M] for frame in self._frames[j : j + 2])
            later = carried @ links[i]
            Y = later + end @ (A[i] - end.T @ later)
            block = slice(j, j + 1)
            found, pulled_back = self._curvature(
                block, factors[i : i + 1], (Y @ inverses[i].T)[None], gamma, start[None]
            )
            carried = pulled_back[0] @ inverses[i]
            terms = self._terms(block, found, Y[None], P[i : i + 1], leaks[block], end)
            for name, array in terms.items():
                rows[name][row] = array[0]
        for name, shift in (("start", 0), ("end", 1)):
            whole = rows[f"at_{name}"]
            rows[f"outside_{name}"] = whole[:, self._kept]
            rows[f"at_{name}"] = np.array(
                [whole[i] @ self._frames[j + shift] for i, j in enumerate(part)]
            )
        return rows, carried

    def _forwards(
        self, whole_at_w: Array, chosen: Array, part: range, outside: Array
    ) -> tuple[Arrays, Array]:
        """Give w's coefficients in the frames.

        `outside` is the rest of them, from the block before.
        """
        M = self.kkt.m
        states, edges, _ = self._scheme.segment.at(
            self._scheme.segment.blocks[part.start : part.stop]
        )
        rows = {
            "at_w": np.zeros((len(part), M)),
            "outside": np.zeros((len(part), self._scheme.given.columns.count)),
            "outside_end": np.zeros((len(part), len(outside[self._kept]))),
        }
        for i, j in enumerate(part):
            if not chosen[j]:
                outside = np.zeros_like(outside)
                continue
            ends = slice(i, i + 2)
            moved, _ = scaled_tangents(
                self._dynamics,
                states[ends],
                edges[ends],
                outside[:, None],
                self._dynamics.unforced,
                None,
            )
            whole = whole_at_w[j] + moved[0, :, 0]
            frame = self._frames[j + 1]
            rows["at_w"][i] = whole @ frame[:, :M]
            outside = whole - frame[:, :M] @ rows["at_w"][i]
            rows["outside"][i] = outside @ frame[:, M:]
            rows["outside_end"][i] = outside[self._kept]
        return rows, outside

    def along(self, form: ScoreForm, mixture: Array, v: Array, w: Array) -> Array:
        assert isinstance(form, SubspaceForm)
        return super().along(form, mixture, v, w) + form.outside @ mixture

    def by_forcing(self, form: ScoreForm, z: Array, weights: Array) -> Array:
        assert isinstance(form, SubspaceForm)
        if self._scheme.given.columns.complete:
            outside = self._average.binned(weights * form.outside)
            return super().by_forcing(form, z, weights) + outside
        sources = weights * form.outside_start, weights * form.outside_end
        pull_back = partial(self._pull_back, sources=sources)
        unweighted = np.zeros_like(self._scheme.rows.means)
        return forcing_gradient(self._scheme, self._average, z, unweighted, pull_back)
