"""The score Z: how a parameter changes the weight that the attractor's measure gives each block.

Across the flow, with Π_j projecting out f(u_j), the constraints are C_j = Π_{j+1} [−Φ_j  I], and
S = C Cᵀ + γI. Z_j is block j's share of −½ δ log det S along the shadow (docs/method.md):

    Z_j = −A_j : δF_j − B_j : δG_j − Q_j : Hess(w_j · end_j)

A and B are the blocks (j, j) and (j, j + 1) of S⁻¹ C, and Q is block (j, j) of I − Cᵀ S⁻¹ C. Z is
linear in the shadow, so its coefficients serve every parameter and objective. All is collective.
"""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays, dots, times, transposed
from parlss.model.dynamics.parts import Curvature
from parlss.model.dynamics.velocity import pull_back_velocity, velocity_tangents
from parlss.model.trajectory.tangents import require_finite
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.average import Average
from parlss.shadowing.kkt import tridiagonal
from parlss.shadowing.kkt.blocks import Blocks
from parlss.shadowing.kkt.schur import NotDefinite
from parlss.shadowing.kkt.solver import Solver
from parlss.shadowing.kkt.system import KKT
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.solver import forcing_gradient

# RIDGE times γ is added to Q, so that its Cholesky factor can be a basis. That changes Z by as
# little. Rounding may call for more, up to LARGEST_RIDGE times γ.
RIDGE, LARGEST_RIDGE = 1e-7, 0.1
SWING = 1.5  # a lag window has fallen to half at this many widths


@dataclass(frozen=True)
class ScoreForm:
    """Z_j = at_start · v_j + at_end · v_{j+1} + at_w · w_j + at_b · b_j + direct · δp."""

    at_start: Array  # (blocks, state), as are the next three
    at_end: Array
    at_w: Array
    at_b: Array
    direct: Array  # (blocks, entries)


def _dots(a: Array, b: Array) -> Array:
    return dots(a, b)[:, None]


def _across(n: Array, matrices: Array) -> Array:
    """Project n out of each matrix's columns, which is Π times the matrix."""
    return matrices - n[:, :, None] * (n[:, None] @ matrices)


def factored(Q: Array, A: Array, gamma: float) -> tuple[Array, Array]:
    """Give U with Uᵀ U = Q, in its upper triangle, and give U⁻ᵀ Aᵀ."""
    m = Q.shape[1]
    factor = Q + RIDGE * gamma * np.eye(m)
    solved = transposed(A).copy()
    first = 0
    while failed := tridiagonal.factor_each(m)(len(A) - first, factor[first:], solved[first:]):
        # In a block of great growth, rounding can leave Q a little short of definite.
        first += failed - 1
        whole = (Q[first] + Q[first].T) / 2
        shortfall = abs(np.linalg.eigvalsh(whole)[0]) + RIDGE * gamma
        if not shortfall < LARGEST_RIDGE * gamma:
            raise NotDefinite(
                f"rounding swamps the unstable part at γ = {gamma:g}; try a shorter --block"
            )
        factor[first] = whole + 2 * shortfall * np.eye(m)
        solved[first] = A[first].T
    return factor, solved


class Score:
    """Computes the score from the system across the flow, for a scheme whose F is −Φ."""

    needs_gamma = False

    def __init__(self, scheme: Scheme, average: Average, loop: ChunkedLoop) -> None:
        self._scheme = scheme
        self._average = average
        self._loop = loop
        self._dynamics = scheme.dynamics
        rows = scheme.rows.blocks
        self._flow = rows.d * scheme.given.root_alpha  # the duration times f, at each block's end
        lengths = np.sqrt(_dots(self._flow, self._flow))
        self._n = self._flow / np.maximum(lengths, TINY)
        self._n_before = np.vstack([loop.team.shift(self._n[-1], by=1), self._n[:-1]])
        self._dual = self._n / np.maximum(lengths, TINY)  # η_j = dual · (v_{j+1} − Φ v_j − b_j)
        self._slaved = np.einsum("ji,jik->jk", self._dual, rows.F)  # τ that keeps an end across
        with loop.team.together():
            if self._dynamics.dilates:
                G = np.eye(rows.d.shape[1]) - self._n[:, :, None] * self._n[:, None]
                rows = Blocks(_across(self._n, rows.F), G, self._n)  # d pads S along the flow
        self.kkt = KKT(rows, loop.team)

    def form(self, gamma: float, wanted: Array | None = None) -> ScoreForm:
        """Factor S at this γ, and give Z's coefficients.

        They are zero outside the `wanted` blocks.
        """
        on, above, leaks = self._inverse(gamma)
        blocks = self._scheme.segment.blocks

        def compute(part: range, carry: Array) -> tuple[Arrays, Array]:
            own = slice(part.start - blocks.start, part.stop - blocks.start)
            rows = self._empty_terms(len(part), self.kkt.m)
            rows["at_b"] = np.zeros_like(rows["at_w"])
            del rows["in_stretch"]
            chosen = np.ones(len(part), dtype=bool) if wanted is None else wanted[own]
            switches = np.flatnonzero(np.diff(chosen, prepend=0, append=0))
            for first, stop in switches.reshape(-1, 2):  # each unbroken run of chosen blocks
                run = slice(own.start + first, own.start + stop)
                inverse = on[run.start : run.stop + 1], above[run], leaks[run]
                for name, array in self._form_of(run, gamma, *inverse).items():
                    rows[name][first:stop] = array
            return rows, carry

        kind = f"score_{gamma:.6e}_{int(wanted is None)}"
        with self._loop.team.together():
            rows, _ = self._loop.run(kind, blocks, compute, np.zeros(0), on[0].nbytes)
        return ScoreForm(**rows)

    def _inverse(self, gamma: float) -> tuple[Array, Array, Array]:
        """Give the blocks of S⁻¹ on and above its diagonal, and B_j n."""
        self.kkt.factor(gamma)
        on, above = self.kkt.inverse_blocks()
        # B_j n, which is next to nothing as Φ carries f to f, is known where block j + 1 is.
        leaks = times(above, times(self.kkt.blocks.F, self._n_before))
        return on, above, np.vstack([leaks[1:], self._loop.team.shift(leaks[0], by=-1)])

    def _empty_terms(self, count: int, size: int) -> Arrays:
        rows = {name: np.zeros((count, size)) for name in ("at_start", "at_end", "at_w")}
        rows["in_stretch"] = np.zeros((count, 1))
        return rows | {"direct": np.zeros((count, self._scheme.given.columns.varied.size))}

    def _form_of(self, run: slice, gamma: float, on: Array, above: Array, leaks: Array) -> Arrays:
        A, Q = self._weights(run, gamma, on, above)
        columns = np.broadcast_to(np.eye(self.kkt.m), A.shape)
        costates = A
        if Q is not None:
            factor, solved = factored(Q, A, gamma)
            columns = transposed(np.triu(factor))
            costates = transposed(solved)
        found, _ = self._curvature(run, columns, costates, gamma)
        terms = self._terms(run, found, A, Q, leaks)
        at_start, at_end, terms["at_b"] = self._by_stretch(run, terms.pop("in_stretch"))
        terms["at_start"] += at_start
        terms["at_end"] += at_end
        return terms

    def _weights(
        self, run: slice, gamma: float, on: Array, above: Array
    ) -> tuple[Array, Array | None]:
        """Give A, and the freedom Q that γ leaves to each block's start.

        `on` starts one block before the run, and `above` links each block to the one before.
        """
        F = self.kkt.blocks.F[run]
        n = self._n_before[run]
        A = on[1:] @ F + transposed(_across(n, above))
        if not gamma:
            return A, None
        Q = np.eye(self.kkt.m) - transposed(F) @ A - on[:-1] - above @ F
        if self._dynamics.dilates:
            Q = _across(n, transposed(_across(n, Q)))
        if run.start == 0 and self._loop.team.is_first:
            Q[0] = 0.0  # no block leads to the trajectory's start
        return A, Q

    def _curvature(
        self, run: slice, columns: Array, costates: Array, gamma: float, frames: Array | None = None
    ) -> tuple[Curvature, Array]:
        """Give A : δΦ, Hess(end) : Q and Φᵀ Λ, all from columns X with X Xᵀ = Q and Λ Xᵀ = A.

        The columns are in the coordinates of the `frames`, if the scheme has any.
        """
        states, edges, _ = self._scheme.segment.at(self._scheme.segment.blocks[run])
        scales = self._dynamics.scales.at(states)[..., None]
        stretches = None
        if gamma:
            stretches = np.einsum("ji,jik->jk", self._slaved[run], columns)
            if not self._dynamics.derivatives.stretches_steps:
                stretches[:] = 0.0
        columns = columns if frames is None else frames @ columns
        found, pulled_back = self._dynamics.curvature(
            states[:-1], edges, columns * scales[:-1], stretches, costates / scales[1:]
        )
        return found, pulled_back * scales[:-1]

    def _terms(
        self,
        run: slice,
        found: Curvature,
        A: Array,
        Q: Array | None,
        leaks: Array,
        frame: Array | None = None,
    ) -> Arrays:
        """Give Z's coefficients in the whole state and in η. `frame` is at the end of a single
        block.
        """
        dynamics = self._dynamics
        states, edges, _ = self._scheme.segment.at(self._scheme.segment.blocks[run])
        scales = dynamics.scales.at(states)
        at_start = found.in_start * scales[:-1]
        at_w = found.h / scales[1:]
        at_end = np.zeros_like(at_start)
        direct = found.in_parameters
        in_stretch = found.in_stretch[:, None]
        if dynamics.dilates and not dynamics.derivatives.stretches_steps:
            in_stretch, more = self._flowing_on(run, A, Q, frame)
            at_w += more
        if dynamics.dilates:
            # δΠ = −(Π δf nᵀ + n δfᵀ Π) / |f|, against M = A Φᵀ − B, of which nᵀ M is zero.
            n = self._n[run]
            per_speed = np.diff(edges)[:, None] * dynamics.dt * _dots(n, self._dual[run])
            turn = times(A, np.einsum("ji,jik->jk", n, self._scheme.rows.blocks.F[run]))
            if frame is not None:
                n = n @ frame.T
                leaks = leaks @ frame.T
            turn += leaks
            costates = (turn - n * _dots(n, turn)) * per_speed / scales[1:]
            in_end, in_parameters = pull_back_velocity(dynamics, states[1:], costates, edges[1:])
            at_end = in_end * scales[1:]
            direct = direct + in_parameters
        require_finite(dynamics, edges, at_start, at_end, at_w, direct)
        direct = direct[:, self._scheme.given.columns.entries]
        terms = {"at_start": at_start, "at_end": at_end, "at_w": at_w}
        return terms | {"direct": direct, "in_stretch": in_stretch}

    def _by_stretch(self, run: slice, in_stretch: Array) -> tuple[Array, Array, Array]:
        """Give what η adds to the coefficients of v_j, v_{j+1} and b_j."""
        by_eta = in_stretch * self._dual[run]
        return in_stretch * self._slaved[run], by_eta, -by_eta

    def _flowing_on(
        self, run: slice, A: Array, Q: Array | None, frame: Array | None
    ) -> tuple[Array, Array]:
        """Give the terms of a dilation that lets a block flow on, if steps cannot stretch."""
        states, edges, _ = self._scheme.segment.at(self._scheme.segment.blocks[run])
        scales = self._dynamics.scales.at(states)[1:]
        if frame is None:
            jacobians = velocity_tangents(self._dynamics, states[1:], np.eye(self.kkt.m), edges[1:])
            jacobians *= scales[:, None]
        else:
            jacobians = velocity_tangents(self._dynamics, states[1:], frame * scales.T, edges[1:])
        jacobians *= np.diff(edges)[:, None, None] * self._dynamics.dt / scales[..., None]
        moved = -jacobians @ self._scheme.rows.blocks.F[run]
        in_stretch = np.einsum("jab,jab->j", A, moved)[:, None]
        if Q is None:
            return in_stretch, np.zeros(scales.shape)
        slaved = self._slaved[run]
        start = times(Q, slaved)
        bend = _dots(slaved, start) * times(jacobians, self._flow[run])
        return in_stretch, 2 * times(moved, start) + bend

    def shadow(self, mixture: Array, solver: Solver) -> tuple[Array, Array]:
        """Solve for v and w, for a combination of the columns."""
        b = self._scheme.rows.forcing @ mixture
        w, _, v = self.kkt.unpack(solver.solve(self.kkt.pack(w=b - self._n * _dots(self._n, b))))
        return v, w

    def series(self, form: ScoreForm, mixture: Array, solver: Solver) -> Array:
        """Solve for a combination of the columns, and give its Z in each block."""
        return self.along(form, mixture, *self.shadow(mixture, solver))

    def shares(self, mixture: Array, v: Array, mean: Array) -> Array:
        """Give each block's share of the shadowing part, by this shadow. It is not collective."""
        rows = self._scheme.rows
        return self._through_state(rows.forcing @ mixture, v, mean) + rows.direct @ mixture

    def _through_state(self, b: Array, v: Array, mean: Array) -> Array:
        rows = self._scheme.rows
        eta = _dots(self._dual, v[1:] + times(rows.blocks.F, v[:-1]) - b)
        return times(rows.at_start, v[:-1]) + eta * (rows.delayed - mean)

    def late_shares(self, mixture: Array, mean: Array, widths: Array) -> Array:
        """Give the shadowing part that comes later than each lag window, as (blocks, widths,
        objectives).

        It is the part that cannot follow a parameter which swings within a few windows.
        """
        b = self._scheme.rows.forcing @ mixture
        blocks = self._scheme.segment.blocks

        def shares(factors: Array) -> Array:
            pushed = factors * b
            v = self.kkt.respond(pushed - self._n * _dots(self._n, pushed))[2]
            return factors * self._through_state(pushed, v, mean)

        steady = shares(np.ones((len(blocks), 1)))
        phases = np.arange(blocks.start, blocks.stop)[:, None] / (SWING * widths[:, None, None])
        return np.stack([steady - shares(np.cos(x)) - shares(np.sin(x)) for x in phases], axis=1)

    def along(self, form: ScoreForm, mixture: Array, v: Array, w: Array) -> Array:
        """Evaluate Z along this shadow, locally.

        At γ = 0 any exact shadow will do, and w is unused.
        """
        columns = self._scheme.given.columns
        b = self._scheme.rows.forcing @ mixture
        terms = (form.at_start, v[:-1]), (form.at_end, v[1:]), (form.at_w, w), (form.at_b, b)
        direct = form.direct @ (columns.dp[columns.entries] @ mixture)
        return direct + sum(_dots(*term)[:, 0] for term in terms)

    def gradient(self, form: ScoreForm, weights: Array, solver: Solver) -> Array:
        """Give bins (bins, entries) of Σ weights · Z, by one adjoint solve."""
        weights = weights[:, None]
        in_v = np.zeros((len(weights) + 1, self.kkt.m))
        in_v[:-1] = weights * form.at_start
        in_v[1:] += weights * form.at_end
        z = self.kkt.unpack(solver.solve(self.kkt.pack(w=weights * form.at_w, v=in_v)))[0]
        z = z - self._n * _dots(self._n, z) + weights * form.at_b
        return self.by_forcing(form, z, weights) + self._average.binned(weights * form.direct)

    def by_forcing(self, form: ScoreForm, z: Array, weights: Array) -> Array:
        unweighted = np.zeros_like(self._scheme.rows.means)
        return forcing_gradient(self._scheme, self._average, z, unweighted)
