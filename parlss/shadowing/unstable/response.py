"""The unstable part of the response:  Σ over lags k of Cov(J̄_{j+k}, Z_j).

Each trajectory measures it for a ladder of lag windows, and `plateau.py` chooses among them from
all the trajectories together. The checks rest on each parameter's probe, so the mode cannot
change them.
"""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.jumps import slope_jumps
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.average import Average
from parlss.shadowing.kkt.solver import Solver, SolverReport
from parlss.shadowing.response import PLOTTED
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.schemes.subspace import Subspace
from parlss.shadowing.unstable import plateau
from parlss.shadowing.unstable.lags import WINDOWS, Lags
from parlss.shadowing.unstable.score import Score, ScoreForm
from parlss.shadowing.unstable.subspace_score import SubspaceScore
from parlss.shadowing.workspace import Conclusion, Estimator, Method, TrajectoryEstimate, Workspace

# γ cuts the shadow's memory to about 1/√γ blocks, which must outlast the objectives' own. The
# score's noise falls as √γ, so the largest rung under MEMORY / (their correlation time)² is taken.
RUNGS, MEMORY = (1e-3, 3e-3, 1e-2, 3e-2), 0.15
# γ falls further, down to SMALLEST, while a tenfold γ moves the sum by BIASED standard errors.
SMALLEST, BIASED = 1e-4, 4.5
# One block in SIDE_SHARE is also scored at a larger γ, in SIDE_STRETCHES unbroken stretches.
SIDE_SHARE, SIDE_STRETCHES = 10, 32
LATE = slice(1, None, 2)  # the windows at which the late response is measured
SHORTEST_STRETCH = 8  # blocks
SLIPPED = Finding(
    Kind.SLIP,
    "the shadow slips along this forced flow, which leaves an error that grows with the forcing "
    "and is not in the ±; use `--response auto`",
)


class UnstablePart(Estimator):
    copies = 2
    slip_limit = 0.005  # the score takes the flow as carried exactly, and is all noise beyond this

    def check(self, scheme: type[Scheme], dynamics: Dynamics) -> None:
        if cause := dynamics.derivatives.why_no_curvature:
            raise InputError(
                f"--response full needs second derivatives, and {cause}. Or use --response auto"
            )
        if not dynamics.derivatives.curvature:
            raise InputError(
                "--response full needs exact second derivatives, which only a traced model has, "
                "and this one runs as a black box or in Python; write it as a parlss.Model with "
                "NumPy operations (own_step=True takes your own time step), or use "
                "`--response auto`"
            )
        if not scheme.holds_flow_maps:
            raise InputError(
                f"--response full needs each block's flow map, which the {scheme.name} scheme "
                "does not hold; use --scheme shooting or subspace"
            )

    def measure(self, work: Workspace) -> None:
        scoring = _Scoring(work)
        if work.chaotic:
            with work.average.team.together():
                has_kinks = _has_kinks(work)
            scoring.has_kinks = bool(work.average.team.max(has_kinks))
            scoring.run()
            if work.scheme.given.pilot.slips:
                work.estimate.findings.append(SLIPPED)
        scoring.record(work.estimate)

    def conclude(self, method: Method, found: TrajectoryEstimate, so_far: Conclusion) -> Conclusion:
        if not found.worst["chaotic"]:
            return replace(so_far, unstable=np.zeros((2, *so_far.value.shape)))
        choice = plateau.choose(method, found, so_far.value)
        windows = method.for_each_entry(choice.window)
        chosen = np.take_along_axis(found.measured["unstable"], windows[None, None], axis=1)
        value, sampling = chosen[:, 0]
        error = np.hypot(sampling, method.for_each_entry(choice.allowance))
        history = {
            "lags": found.measured["lags"][0],
            "by_lag": found.measured["by_lag"][..., :PLOTTED, :PLOTTED],
            "lag": found.measured["lags"][0][choice.window[:PLOTTED, :PLOTTED]],
            "unstable_gamma": found.worst["unstable_gamma"],
        }
        has_slipped = bool(of_kinds(found.findings, Kind.SLIP))
        return Conclusion(
            value=so_far.value + value,
            error=np.hypot(so_far.error, error),
            trust=np.where(choice.is_settled & (not has_slipped), "complete", "partial"),
            findings=so_far.findings + choice.findings,
            unstable=np.stack([value, error]),
            history=history,
        )


def score_of(scheme: Scheme, average: Average, loop: ChunkedLoop) -> Score:
    if isinstance(scheme, Subspace):
        return SubspaceScore(scheme, average, loop)
    return Score(scheme, average, loop)


def _has_kinks(work: Workspace) -> bool:
    dynamics = work.scheme.dynamics
    states = work.scheme.segment.at(work.average.blocks)[0]
    return dynamics.traits.may_have_kinks and slope_jumps(dynamics, states)


class _Scoring:
    """Fills in the tables of one trajectory's unstable part. Without chaos they stay zero."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._method = method = work.method
        own = work.average
        # The score is wrong near the ends, whatever window the shadowing part was given.
        correlation = own.grid.steps / own.span
        self._average = Average("taper", own.grid, own.blocks, correlation, own.team, own.bins)
        self.has_kinks = False
        names = len(method.names)
        table = (2, len(WINDOWS), len(method.objectives))
        self._measured: Arrays = {
            "unstable": np.zeros((*table, method.columns.varied.size)),
            "by_lag": np.zeros((*table, names)),  # of the probes, as are the next four
            "lag_change": np.zeros((*table, names)),  # from each window to the next
            "late": np.zeros((*table, names)),  # the shadowing part that comes after each window
            "gamma_change": np.zeros((*table, names)),
            "score": np.zeros((2, 3, names)),
            # How far γ, and the larger one, move the shadowing part.
            "distortion": np.zeros((2, 2, len(method.objectives), names)),
            "memory": np.zeros(table),  # the objectives' own lag sums
            "variance": np.zeros((2, len(method.objectives))),
            "lags": np.zeros((2, len(WINDOWS))),  # the windows, in time
            "lag_share": np.zeros((2, len(WINDOWS))),  # of the run
        }
        self._gammas = np.zeros(names)

    def record(self, estimate: TrajectoryEstimate) -> None:
        estimate.measured |= self._measured
        estimate.worst["unstable_gamma"] = self._gammas
        estimate.worst["kinks"] = np.array(float(self.has_kinks))

    def run(self) -> None:
        work = self._work
        self._lags = lags = Lags(work.scheme.rows.means, self._average, work.lyapunov_blocks)
        self._measured["memory"] = lags.memory
        self._measured["variance"] = lags.variance
        self._measured["lags"][0] = lags.widths * work.average.grid.block * work.scheme.dynamics.dt
        self._measured["lag_share"][0] = lags.shares
        self._score = score_of(work.scheme, self._average, work.loop)
        exact = [i for i, probe in enumerate(work.probes) if not probe.gamma]
        done = self._score_at(0.0, exact) if exact and not self._score.needs_gamma else []
        if rest := [i for i in range(len(work.probes)) if i not in done]:
            self._score_at(max(self._rung(), *(work.probes[i].gamma for i in rest)), rest)

    def _rung(self) -> float:
        blocks = self._lags.correlation_blocks()
        unit = self._work.scheme.rows.gamma_unit
        wanted = MEMORY / blocks**2 / unit
        return max((x for x in RUNGS if x <= wanted), default=RUNGS[0]) * unit

    def _score_at(self, gamma: float, indices: list[int]) -> list[int]:
        """Score these parameters at this γ. Give those that are done, as γ = 0 may prove too
        small.
        """
        method = self._method
        form = self._score.form(gamma)
        scores = {}
        with Solver(self._score.kkt, method.backend, self._work.report) as solver:
            for i in indices:
                z = self._probe(i, form, solver, is_side=False)
                if not gamma:
                    z = self._least_noisy(i, z, form)
                centred = self._centred(z)
                series = np.column_stack([z, centred**2, abs(centred)])
                moments = self._average.with_error(self._average.weighted(series))
                if gamma or method.regularization != "auto" or not self._needs_gamma(i, moments):
                    scores[i] = centred
                    self._measured["score"][..., i] = moments
                    self._fill_in(i, centred, form, solver)
            if method.adjoint:
                self._by_adjoint(list(scores), form, solver)
        self._gammas[list(scores)] = gamma
        if gamma:
            self._compare(plateau.SIDE * gamma, scores)
            smaller = gamma / plateau.SIDE
            if biased := [i for i in scores if self._is_biased(i, smaller)]:
                self._score_at(smaller, biased)
        return list(scores)

    def _probe(self, index: int, form: ScoreForm, solver: Solver, is_side: bool) -> Array:
        """Give a probe's score at the current γ, and note how far γ has moved its shadow."""
        work = self._work
        mixture = self._method.columns.probes[:, index]
        v, w = self._score.shadow(mixture, solver)
        if self._score.kkt.gamma:
            shares = self._score.shares(mixture, v, work.estimate.measured["mean"][0])
            bins = work.average.weighted(shares) - work.probes[index].bins
            self._measured["distortion"][:, int(is_side), :, index] = work.average.with_error(bins)
        return self._score.along(form, mixture, v, w)

    def _centred(self, z: Array) -> Array:
        return z - self._average.mean(z)

    def _least_noisy(self, index: int, z: Array, form: ScoreForm) -> Array:
        """Mix this score with that of the shadowing part's own shadow, so that it is least noisy.

        Exact shadows differ by a shift in time, and their scores by a series that sums to nothing,
        so any mixture has the same sum.
        """
        method = self._method
        is_array = bool(method.columns.varied.shapes[method.names[index]])
        if is_array or not self._work.scheme.dynamics.dilates:
            return z
        shadow = self._work.probes[index].shadow
        change = self._score.along(form, method.columns.probes[:, index], shadow.v, shadow.w) - z
        weighted = self._average.weights * self._centred(change)
        product, square = self._average.team.sum([weighted @ z, weighted @ change])
        return z - np.clip(product / max(square, TINY), -1.0, 0.0) * change

    def _is_biased(self, index: int, smaller: float) -> bool:
        """Tell whether γ clearly costs more than the noise does, and may fall to `smaller`."""
        unit = self._work.scheme.rows.gamma_unit
        least = max(self._work.probes[index].gamma, SMALLEST * unit)
        if smaller < least and not np.isclose(smaller, least, atol=0.0):
            return False
        score = self._measured["score"][..., index]
        if plateau.tails(score[0]) > plateau.TAILS or plateau.is_offset(score, plateau.OFFSET):
            return False  # these signs of a rough mean void it, and a smaller γ could hide them
        change, error = self._measured["gamma_change"][:, plateau.REPORTED[0], :, index]
        noise = self._measured["by_lag"][1, plateau.REPORTED[0], :, index]
        size = abs(self._work.probes[index].bins.sum(axis=0))
        is_distorted = plateau.is_distorted(self._measured["distortion"][..., index], size, noise)
        return bool((is_distorted | (abs(change) > BIASED * np.maximum(error, noise))).any())

    def _needs_gamma(self, index: int, moments: Array) -> bool:
        """Tell whether the exact score has spikes that matter."""
        bound = np.sqrt(moments[0, 1] * self._lags.variance[0])
        matters = bound > plateau.NEGLIGIBLE * abs(self._work.probes[index].bins.sum(axis=0))
        return bool(matters.any() and plateau.tails(moments[0]) > plateau.TAILS_IF_EXACT)

    def _fill_in(self, index: int, z: Array, form: ScoreForm, solver: Solver) -> None:
        columns = self._method.columns
        bins = self._lags.covariances(z)
        changes = np.diff(bins, axis=1, append=bins[:, -1:])
        self._measured["by_lag"][..., index] = self._average.with_error(bins)
        self._measured["lag_change"][..., index] = self._average.with_error(changes)
        mean = self._work.estimate.measured["mean"][0]
        late = self._score.late_shares(columns.probes[:, index], mean, self._lags.widths[LATE])
        self._measured["late"][:, LATE, :, index] = self._average.with_error(
            self._average.weighted(late)
        )
        entries = columns.varied.entries([self._method.names[index]])
        if len(entries) == 1:
            self._measured["unstable"][..., entries[0]] = self._measured["by_lag"][..., index]
        elif not self._method.adjoint:
            for entry in entries:
                z = self._score.series(form, np.eye(1, columns.count, entry)[0], solver)
                bins = self._lags.covariances(self._centred(z))
                self._measured["unstable"][..., entry] = self._average.with_error(bins)

    def _by_adjoint(self, indices: list[int], form: ScoreForm, solver: Solver) -> None:
        """Fill in the arrays among these parameters, by a solve for each objective and window."""
        varied = self._method.columns.varied
        arrays = [at for i, at in enumerate(varied.slices.values()) if i in indices]
        entries = [e for at in arrays if at.stop - at.start > 1 for e in range(at.start, at.stop)]
        if not entries:
            return
        for window in plateau.REPORTED:
            for j in range(len(self._method.objectives)):
                weights = self._average.weights * self._lags.nearby[:, window, j]
                bins = self._score.gradient(form, weights, solver)[:, entries]
                self._measured["unstable"][:, window, j, entries] = self._average.with_error(bins)

    def _compare(self, gamma: float, scores: dict[int, Array]) -> None:
        """Measure how much this larger γ changes the probes' sums, on a share of the blocks."""
        average = self._average
        stretch = max(SHORTEST_STRETCH, average.grid.blocks // (SIDE_SHARE * SIDE_STRETCHES))
        blocks = np.arange(average.blocks.start, average.blocks.stop)
        wanted = blocks // stretch % SIDE_SHARE == SIDE_SHARE // 2
        form = self._score.form(gamma, wanted)
        share = max(float(average.team.sum(average.weights @ wanted)), TINY)
        gate = wanted / share
        with Solver(self._score.kkt, "direct", SolverReport()) as solver:
            for i, z in scores.items():
                side = self._probe(i, form, solver, is_side=True)
                terms = np.column_stack([side, z, side * z, z * z])
                side_mean, z_mean, product, square = average.team.sum(
                    (average.weights * gate) @ terms
                )
                # The part of the side score that goes with z is known from all the blocks.
                slope = (product - side_mean * z_mean) / max(square - z_mean**2, TINY)
                change = gate * (side - side_mean - slope * (z - z_mean)) - (1 - slope) * z
                bins = self._lags.covariances(change)
                self._measured["gamma_change"][..., i] = average.with_error(bins)
