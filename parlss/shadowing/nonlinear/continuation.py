"""The nonlinear shadow (Wang, Hu and Blonigan, 2014): the least squares problem itself,

    minimise Σ |u_j − r_j|² + α Σ τ_j²    subject to    u_{j+1} = end(u_j, ΔT (1 + τ_j); p),

for the reference states r. p moves from the reference's values by continuation, and at each value
Newton's method closes the gaps. Every rank integrates only its own blocks. All is collective.
"""

from collections import deque

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runtime.progress import Progress
from parlss.shadowing.nonlinear.newton import Newton, Path

# Defects and steps are in the variables' scales.
NEAR, SOLVED = 1e-6, 1e-14  # the defect that is accepted on the way, and that at the end
ROUNDING = 1e-10  # a defect that no step reduces any more is accepted up to here
# A step below this means that the distance is least; by whether the model is compiled.
STILL = {True: 1e-11, False: 1e-6}
ALMOST = 1e3  # a last step of up to this many times STILL draws no warning
FARTHEST = 1.0  # closing the gaps may move the path this far; beyond it lies some other trajectory
# The shortest share of the way from the reference's parameters that is tried.
SHORTEST_MOVE = 2.0**-10
MOST_STEPS = 10  # the most Newton steps for closing the gaps once
SLIDES_ON_THE_WAY, MOST_SLIDES, REMEMBERED = 2, 200, 20


class Continuation:
    def __init__(self, newton: Newton, base: Dynamics, progress: Progress) -> None:
        self._newton = newton
        self._base = base
        self._progress = progress
        self._still = STILL[base.traits.is_compiled]
        self.is_closest = False

    def to(self, parameters: Array) -> Path:
        x = self._newton.origin
        done = 0.0
        move = 1.0
        while True:
            self._progress.update("shadow", done)
            share = min(1.0, done + move)
            p = self._base.parameters * (1 - share) + parameters * share
            dynamics = self._base.replace(parameters=p)
            path = self._closed(dynamics, x, SOLVED if share == 1 else NEAR)
            if path is None and move <= SHORTEST_MOVE:
                raise self._failure(done)
            if path is None:
                move = (share - done) / 4
            elif share == 1:
                return self._slid(dynamics, path, MOST_SLIDES, SOLVED)
            else:
                x = self._slid(dynamics, path, SLIDES_ON_THE_WAY, NEAR).x
                done = share
                move *= 2

    def _closed(self, dynamics: Dynamics, x: Array, goal: float) -> Path | None:
        """Find a true trajectory near x by Newton's method, or give None."""
        newton = self._newton
        path = newton.path(dynamics, x)
        for _ in range(MOST_STEPS):
            if path.defect <= goal or np.isinf(path.defect):
                break
            step = newton.step(dynamics, path, pulls=False)
            if step is None or not newton.size(path.x + step - x) < FARTHEST:
                return None
            before, path = path, newton.path(dynamics, path.x + step)
            if before.defect / 4 < path.defect < ROUNDING:
                break
        return path if path.defect <= max(goal, ROUNDING) else None

    def _slid(self, dynamics: Dynamics, path: Path, slides: int, goal: float) -> Path:
        """Slide along the true trajectories, to where the distance is least.

        The KKT system leaves the constraints' curvature out, which is large near a saddle.
        Earlier slides supply it, as in L-BFGS (Nocedal, 1980).
        """
        newton = self._newton
        history: deque[tuple[Array, Array, float]] = deque(maxlen=REMEMBERED)
        downhill = newton.step(dynamics, path, pulls=True)
        for _ in range(slides):
            if downhill is None or newton.size(downhill) < self._still:
                break
            moved = self._line_search(dynamics, path, self._bent(downhill, history), goal)
            if moved is None and not history:
                break
            if moved is None:
                history.clear()
                continue
            before, downhill = downhill, newton.step(dynamics, moved, pulls=True)
            if downhill is not None:
                change, turn = moved.x - path.x, before - downhill
                if (product := newton.dot(change, turn)) > 0:
                    history.append((change, turn, product))
            path = moved
        self.is_closest = downhill is not None and newton.size(downhill) < ALMOST * self._still
        return path

    def _bent(self, downhill: Array, history: deque[tuple[Array, Array, float]]) -> Array:
        """Correct a downhill step for the curvature of earlier slides, as L-BFGS does."""
        direction = downhill.copy()
        shares = []
        for change, turn, product in reversed(history):
            shares.append(self._newton.dot(change, direction) / product)
            direction -= shares[-1] * turn
        for (change, turn, product), share in zip(history, reversed(shares), strict=True):
            direction += (share - self._newton.dot(turn, direction) / product) * change
        return direction

    def _line_search(
        self, dynamics: Dynamics, path: Path, direction: Array, goal: float
    ) -> Path | None:
        newton = self._newton
        cost = newton.dot(path.x, path.x)
        size = newton.size(direction)
        for share in min(1.0, FARTHEST / 2 / size) * 0.25 ** np.arange(5):
            moved = self._closed(dynamics, path.x + share * direction, goal)
            # So short a step changes the cost by less than its rounding.
            if moved and (size < 10 * NEAR or newton.dot(moved.x, moved.x) < cost):
                return moved
        return None

    def _failure(self, done: float) -> ComputationError:
        team = self._newton.team
        trouble = np.nan_to_num(self._newton.trouble, nan=np.inf)
        elapsed = self._newton.edges[1 + trouble.argmax()] * self._base.dt
        elapsed = float(team.min(elapsed if trouble.max() == team.max(trouble.max()) else np.inf))
        return ComputationError(
            f"there is no shadow beyond {done:.1%} of the way to the new values: it breaks near "
            f"t = {self._base.start + elapsed:.6g}, where the reference does what the changed "
            f"system cannot. Make a smaller change, or stop short with --time {0.9 * elapsed:.3g}"
        )
