"""Chooses the lag window of the unstable part, and judges whether that part has settled."""

from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.findings import Finding, Kind
from parlss.shadowing.unstable.lags import LONGEST_SHARE, WINDOWS
from parlss.shadowing.workspace import Method, TrajectoryEstimate

# The windows that may be reported, which have a window before them and one after.
REPORTED = range(1, len(WINDOWS) - 1)
# A window is on the plateau if the sum has moved by at most LAST_CHANGE standard errors since the
# window before, and moves by at most LATER_CHANGE at each later one.
LAST_CHANGE, LATER_CHANGE = 2.5, 3.5
LATE_SIGMAS = 1.5  # this many standard errors are to cover what a slow objective leaves out
SHARPER = 1.5  # the next window is taken if its error bar is this many times smaller
# A change below this share of the derivative counts as flat, and enters the error bar.
SMALL_CHANGE = 1e-3
MEMORY_LEFT = 0.25  # a window may leave out this share of an objective's own lag sum
# The trajectories must hold this many windows in all, which gives the later sums to a quarter.
LEAST_WINDOWS = 128
# The sum is compared with that at SIDE times γ. If the bias grows as √γ, it is the change divided
# by √SIDE − 1, and two standard errors are to cover that. A bias that grows more slowly can be as
# large as the whole change, so they cover that too where it is clear of the noise.
SIDE = 10.0
BIAS_PER_CHANGE = 0.5 / (np.sqrt(SIDE) - 1)
GAMMA_CHANGE = 0.3  # a change beyond this share of the derivative says little about γ = 0
# These limit the score's root mean square over its mean size, which is 1.25 for a normal law. At γ
# = 0 Lorenz 63 has up to 2.3. At γ > 0 Lorenz 96 and Kuramoto–Sivashinsky have 1.4, and Lorenz 84,
# whose means are rough, has 2.2.
TAILS_IF_EXACT, TAILS = 3.0, 1.7
# These limit the score's mean over its root mean square. At γ > 0 Lorenz 96 has 0.15.
OFFSET_IF_EXACT, OFFSET = 0.05, 0.3
# γ may move the shadowing part by the share DISTORTION of it, and by the share SATURATED of what
# the tenfold γ does. The built-in models reach 0.09 and 0.35. A spurious sum is about as large as
# this move.
DISTORTION, SATURATED = 0.12, 0.5
SMALL_DISTORTION = 0.01
SIGMAS = 3.0
# A sum that is surely below this share of the derivative does no harm if it is wrong.
UNTOUCHED = 0.015
NEGLIGIBLE = 3e-4  # a score that cannot add this share of the derivative needs no checks


@dataclass(frozen=True)
class Choice:
    """Holds the chosen window of each objective and parameter, in arrays (objectives, names)."""

    window: Array  # the index of the window
    allowance: Array  # what the window and γ leave open, as a standard error
    is_settled: Array
    findings: list[Finding]


def tails(moments: Array) -> Array:
    """Give the score's root mean square over its mean size, from the means of Z, Z² and |Z|."""
    return np.sqrt(moments[1]) / np.maximum(moments[2], TINY)


def is_offset(score: Array, limit: float) -> bool:
    """Tell whether the mean of Z is clearly not zero.

    `score` holds its moments, and their errors.
    """
    offset = abs(score[0, 0]) - SIGMAS * np.nan_to_num(score[1, 0])
    return bool(offset > limit * np.sqrt(score[0, 1]))


def is_distorted(distortion: Array, size: Array | float, noise: Array) -> Array:
    """Tell whether γ has changed the shadow so much that its score does not match the shadowing
    part.

    The sum then mostly undoes that difference, and a tenfold γ may not show it. `distortion` has
    the axes (value or error, γ or the tenfold). `size` is that of the shadowing part, and `noise`
    is the standard error of the sum.
    """
    (own, side), (error, _) = abs(distortion)
    clear = own - SIGMAS * error
    matters = clear > np.maximum(noise, SMALL_DISTORTION * size)
    return matters & ((clear > DISTORTION * size) | (clear > SATURATED * side))


def choose(method: Method, found: TrajectoryEstimate, shadowing: Array) -> Choice:
    shape = (len(method.objectives), len(method.names))
    choice = Choice(np.zeros(shape, dtype=int), np.zeros(shape), np.ones(shape, dtype=bool), [])
    causes: dict[tuple[str, str, bool], list[str]] = {}
    for i, (name, at) in enumerate(method.columns.varied.slices.items()):
        for j, objective in enumerate(method.objectives):
            size = np.sqrt(np.mean(shadowing[j, at] ** 2))
            per_unit = method.per_unit_change[at].mean()
            judged = _LagSum(found, j, i, size, abs(per_unit))
            choice.window[j, i] = judged.window
            choice.allowance[j, i] = judged.allowance
            if cause := judged.why_incomplete():
                choice.is_settled[j, i] = False
                causes.setdefault((name, *cause), []).append(objective)
    for (name, reason, voids), objectives in causes.items():
        label = ", ".join(f"d<{objective}>/d{name}" for objective in objectives)
        message = f"the unstable part of {label} {reason}"
        choice.findings.append(
            Finding(Kind.UNSETTLED, message, voids, objectives, [name], subject=label)
        )
    return choice


class _LagSum:
    """Judges the sum of objective j for probe i. `size` is that of their shadowing part."""

    def __init__(
        self, found: TrajectoryEstimate, j: int, i: int, size: float, per_unit: float
    ) -> None:
        measured = found.measured
        self._found = found
        self._score = measured["score"][..., i]
        self._is_exact = not found.worst["unstable_gamma"][i]
        # A subspace's score has a γ even where the shadow meets no tangency.
        has_none = bool(found.settings["directions"]) and not found.worst["gamma"][i]
        self._needs_no_gamma = self._is_exact or has_none
        self._changes, self._change_errors = measured["lag_change"][:, :, j, i]
        self._memory = measured["memory"][..., j]
        self._variance = measured["variance"][0, j]
        self._shares = measured["lag_share"][0]
        self._size = size
        self._natural_size = size + per_unit * np.sqrt(self._variance)
        usable = [k for k in REPORTED if self._shares[k + 1] < LONGEST_SHARE]
        self._last = max(usable, default=0) + 1
        settled = [k for k in usable if self._holds_memory(k) and self._is_flat(k)]
        self._has_plateau = bool(settled)
        self.window = min(settled) if settled else max(usable, default=REPORTED[0])
        sums, noises = measured["by_lag"][..., j, i]
        self._late = self._late_sums(measured["late"][..., j, i], sums)
        # Trajectories whose blocks differ scatter widely in a short window, which then seems flat.
        errors = np.hypot(np.hypot(noises[1:], self._changes[:-1] / 2), self._late[1:])
        for later in settled:
            is_sharper = errors[later - 1] < errors[self.window - 1] / SHARPER
            if is_sharper and (later == self.window + 1 or self._late[self.window] > noises[later]):
                self.window = later
        self._value = measured["by_lag"][0, self.window, j, i]
        self._gamma_change = measured["gamma_change"][:, self.window, j, i]
        self._distortion = measured["distortion"][..., j, i]
        self._noise = measured["by_lag"][1, self.window, j, i]
        # A change that is lost in noise could be as large as that noise.
        change = np.hypot(self._changes, np.nan_to_num(self._change_errors))[self.window - 1]
        left_by_window = np.hypot(change / 2, self._late[self.window])
        change, noise = abs(np.nan_to_num(self._gamma_change))
        left_by_gamma = max(BIAS_PER_CHANGE * np.hypot(change, noise), (change - noise) / 2)
        self.allowance = np.hypot(left_by_window, left_by_gamma)

    def _late_sums(self, late: Array, sums: Array) -> Array:
        """Estimate what each window may miss, as a standard error.

        An objective that answers a parameter slowly answers the score as slowly, by too little at
        each lag to be seen.
        """
        clear = np.maximum(abs(late[0]) - 2 * np.nan_to_num(late[1]), 0.0)
        clear[2::2] = clear[1:-1:2]  # those between the measured ones are no larger
        prompt = np.maximum(abs(self._size - clear), abs(sums)) + TINY
        return abs(sums) * clear / prompt / LATE_SIGMAS

    def _holds_memory(self, k: int) -> bool:
        """Tell whether window k holds most of J's own lag sum.

        If not, noise may hide a slow rise.
        """
        sums, errors = self._memory
        later = slice(k + 1, min(k + 2, self._last) + 1)
        slack = MEMORY_LEFT * np.maximum(abs(sums[later]), 0.1 * self._variance)
        return bool((abs(sums[later] - sums[k]) <= slack + np.nan_to_num(errors[later]) / 2).all())

    def _is_flat(self, k: int) -> bool:
        steps = slice(k - 1, self._last)
        limits = LATER_CHANGE * self._change_errors[steps]
        limits[0] *= LAST_CHANGE / LATER_CHANGE
        return bool((abs(self._changes[steps]) <= np.fmax(limits, SMALL_CHANGE * self._size)).all())

    def why_incomplete(self) -> tuple[str, bool] | None:
        """Give the reason why the sum is not complete, if it has one, and whether that voids it."""
        spread = np.sqrt(self._score[0, 1])
        if self._found.worst["kinks"]:
            return (
                "misses what a kink in f adds, as no derivative sees a jump of the slope; smooth "
                "the kink, or use `--response auto`"
            ), True
        bound = np.hypot(spread, self._score[0, 0]) * np.sqrt(self._variance)
        if bound <= NEGLIGIBLE * self._natural_size:
            return None
        if is_distorted(self._distortion, self._size, self._noise):
            return (
                f"belongs to a shadow that γ has moved by {abs(self._distortion[0, 0]):.2g}, as "
                "where a parameter pushes a variable that hardly fluctuates, and a longer run "
                "would not help; use `--response auto`"
            ), True
        if self._found.trajectories / self._shares[REPORTED[0]] < LEAST_WINDOWS / 2:
            return self._unsettled()  # the ends of so short a run pass for spikes
        if abs(self._value) + SIGMAS * self._noise < UNTOUCHED * self._size:
            return self._unsettled()  # a score that is wrong does no harm to this objective
        if tails(self._score[0]) > (TAILS_IF_EXACT if self._needs_no_gamma else TAILS):
            return (
                "comes from rare spikes, so the mean seems to have no derivative here, and a "
                "longer run would not help; `--response auto` gives its slope across a span"
            ), True
        if is_offset(self._score, OFFSET_IF_EXACT if self._is_exact else OFFSET):
            return (
                f"rests on a score whose mean is {self._score[0, 0]:.2g}, not zero, and a longer "
                "run would not help; try a smaller --dt, or use `--response auto`"
            ), True
        return self._unsettled()

    def _unsettled(self) -> tuple[str, bool] | None:
        lag = self._found.measured["lags"][0, self.window]
        count = self._found.trajectories / self._shares[self.window]
        if not self._has_plateau and self._last == len(WINDOWS) - 1:
            return (
                f"still moves at lags of {lag:.3g}, so the system mixes too slowly for a longer "
                "run to help; use `--response auto`"
            ), False
        if not self._has_plateau or count < LEAST_WINDOWS:
            needed = max(2 * LEAST_WINDOWS / count, 2 if self._has_plateau else 4)
            return (
                f"cannot be seen to settle with the lag in so short a run; use a --time about "
                f"{needed:.0f} times as long"
            ), False
        change = abs(self._gamma_change[0]) - 2 * np.nan_to_num(self._gamma_change[1])
        if change > GAMMA_CHANGE * max(self._size, abs(self._value)):
            return (
                f"changes by {abs(self._gamma_change[0]):.2g} for a tenfold γ, so the mean may "
                "have no derivative here, and a longer run would not help; use `--response auto`"
            ), False
        return None
