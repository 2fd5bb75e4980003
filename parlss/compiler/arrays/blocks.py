"""One block of an array trace's steps, and its derivatives. Each loop is compiled on first use."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parlss.compiler.arrays.derivatives import Tangents, pulled_back
from parlss.compiler.arrays.graph import Phase
from parlss.compiler.arrays.loop import Loop
from parlss.compiler.arrays.trace import ArrayTrace
from parlss.compiler.llvm.builder import aligned_zeros
from parlss.compiler.llvm.compiler import vector_lanes
from parlss.compiler.runge_kutta import RK4_ADVANCE, RK4_WEIGHTS
from parlss.core.arrays import Array, as_last_columns

NARROWEST = 4  # the narrowest panel of columns
_lock = threading.RLock()  # threads share the blocks, and differentiating adds to their graph


class Span(NamedTuple):
    start: float  # the time at step 0
    dt: float
    first: int  # step
    steps: int


def _once(make: Callable[..., Loop]) -> Callable[..., Loop]:
    @functools.wraps(make)
    def made(blocks: "ArrayBlocks", *details: Any) -> Loop:
        with _lock:
            key = make, details
            if key not in blocks.loops:
                blocks.loops[key] = make(blocks, *details)
            return blocks.loops[key]

    return made


def _in_panels(columns: Array, rows: int = 1) -> Array:
    """Make an array (rows, panels, length, lanes) whose first row holds these (length, columns)."""
    length, count = columns.shape
    lanes = NARROWEST if count <= NARROWEST else vector_lanes()
    if count == 1:
        lanes = 1
    panels = aligned_zeros((rows, -(-count // lanes), length, lanes))
    for panel, first in zip(panels[0], range(0, count, lanes), strict=True):
        panel[:, : count - first] = columns[:, first : first + lanes]
    return panels


def _columns(panels: Array, count: int) -> Array:
    return np.hstack(list(panels))[:, :count]


class ArrayBlocks:
    """Compiles one block's loops.

    A step applies f itself if it is `discrete`, and is RK4 otherwise.
    """

    def __init__(self, trace: ArrayTrace, discrete: bool) -> None:
        self.loops: dict[Any, Loop] = {}
        self._trace = trace
        self._graph = g = trace.graph
        with _lock:
            self._u, self._p = g.node("input u"), g.node("input varied")
            self._end, self._mean = self._step(discrete)

    def _step(self, discrete: bool) -> list[int]:
        g = self._graph
        u = self._u
        dt = g.input("dt", 1, Phase.ONCE)
        number = g.input("step", 1, Phase.EACH_STEP)

        def at(x: int, offset: float) -> list[int]:
            t = g.multiply(g.add(number, g.constant(offset)), dt)
            changes = {u: x, g.node("input t"): g.add(g.input("start", 1, Phase.ONCE), t)}
            return g.substituted([self._trace.f, self._trace.objectives], changes)

        def combined(*terms: tuple[float, int]) -> int:
            return g.sum([g.multiply(g.constant(weight), x) for weight, x in terms])

        f, J = at(u, 0.0)
        if discrete:
            return [f, J]
        moves, objectives = [], [J]
        for advance in RK4_ADVANCE:
            x = g.add(u, g.multiply(combined((advance, dt)), f))
            f, J = at(x, advance)
            moves.append(x)
            objectives.append(J)
        # RK4's sum is recovered from the stages, so that no slope needs an array of its own.
        shares = [b / a for a, b in zip(RK4_ADVANCE, RK4_WEIGHTS, strict=False)]
        rise = combined(*zip(shares, (g.subtract(x, u) for x in moves), strict=True))
        end = g.add(u, g.add(rise, g.multiply(combined((RK4_WEIGHTS[-1], dt)), f)))
        return [end, combined(*zip(RK4_WEIGHTS, objectives, strict=True))]

    def _input(self, name: str, like: int, phase: Phase) -> int:
        return self._graph.input(name, self._graph.lengths[like], phase)

    def _summed(self, name: str, length: int, term: int, phase: Phase) -> dict[str, int]:
        """Give the update that adds a term to the input of this name, unless it is empty."""
        if not length:
            return {}
        return {name: self._graph.add(self._graph.input(name, length, phase), term)}

    @_once
    def _advancing(self, lanes: int, taped: bool) -> Loop:
        sums = self._summed("sums", self._trace.count, self._mean, Phase.EACH_STEP)
        wide = {"u", "sums", "varied", "fixed"}
        return Loop(self._graph, {"u": self._end} | sums, lanes, wide, {"u"} if taped else set())

    @_once
    def _propagating(self, lanes: int) -> Loop:
        seeds = {self._u: "v", self._p: "dp"}
        columns = {x: self._input(name, x, Phase.EACH_COLUMN) for x, name in seeds.items()}
        v, slopes = Tangents(self._graph, columns).of([self._end, self._mean])
        sums = self._summed("slopes", self._trace.count, slopes, Phase.EACH_COLUMN)
        return Loop(self._graph, {"u": self._end, "v": v} | sums, lanes)

    @_once
    def _pulling_back(self) -> Loop:
        g = self._graph
        seeds = [(self._end, self._input("costate", self._u, Phase.EACH_STEP))]
        seeds += [(self._mean, g.input("weights", max(1, self._trace.count), Phase.ONCE))]
        costate, gradient = pulled_back(g, seeds, [self._u, self._p])
        sums = self._summed("gradient", self._trace.parameters, gradient, Phase.EACH_STEP)
        return Loop(g, {"costate": costate} | sums, taped={"u"})

    @_once
    def _taping(self, lanes: int, bends: bool) -> Loop:
        v = self._input("v", self._u, Phase.EACH_COLUMN)
        tangents = Tangents(self._graph, {self._u: v})
        updates = {"u": self._end, "v": tangents.of([self._end])[0]}
        if bends:
            h = self._input("h", self._u, Phase.EACH_STEP)
            updates["h"] = tangents.bends([self._end], {self._u: h})[0]
        return Loop(self._graph, updates, lanes, taped={"u", "v"})

    @_once
    def _pulling_back_tangents(self, lanes: int) -> Loop:
        g = self._graph
        v = self._input("v", self._u, Phase.EACH_COLUMN)
        (moved,) = Tangents(g, {self._u: v}).of([self._end])
        seeds = [(self._end, self._input("costate", self._u, Phase.EACH_STEP))]
        seeds += [(moved, self._input("costates", v, Phase.EACH_COLUMN))]
        found = pulled_back(g, seeds, [self._u, v, self._p])
        updates = {"costate": found[0], "costates": found[1]}
        updates |= self._summed("gradient", self._trace.parameters, found[2], Phase.EACH_STEP)
        return Loop(g, updates, lanes, taped={"u", "v"})

    def _run(self, loop: Loop, span: Span, p: Array, backwards: bool = False, **given: Any) -> None:
        numbers = {name: np.array([getattr(span, name)]) for name in ("start", "dt")}
        steps = range(span.steps)[:: -1 if backwards else 1]
        panels = given["v"].shape[-3] if "v" in given else 0
        p = np.ascontiguousarray(p)
        loop(span.first, steps, panels, varied=p, fixed=p, **numbers, **given)

    def advance(self, span: Span, u: Array, p: Array) -> tuple[Array, Array]:
        u, sums = np.array(u), np.zeros(self._trace.count)
        self._run(self._advancing(1, False), span, p, u=u, sums=sums)
        return u, sums / span.steps

    def advance_each(self, span: Span, u: Array, p: Array) -> tuple[Array, Array]:
        u, sums = np.array(u.T, order="C"), np.zeros((self._trace.count, len(u)))
        self._run(self._advancing(len(p), False), span, p.T, u=u, sums=sums)
        return u.T, sums.T / span.steps

    def propagate(self, span: Span, u: Array, p: Array, v: Array, dp: Array) -> list[Array]:
        count = v.shape[1]
        forcing = as_last_columns(dp, count)
        v, dp, slopes = (
            _in_panels(x)[0] for x in (v, forcing, np.zeros((self._trace.count, count)))
        )
        self._run(self._propagating(v.shape[-1]), span, p, u=np.array(u), v=v, dp=dp, slopes=slopes)
        return [_columns(v, count), _columns(slopes, count) / span.steps]

    def pull_back(self, span: Span, u: Array, p: Array, costate: Array, weights: Array) -> Any:
        tape = np.empty((span.steps + 1, len(u)))
        tape[0] = u
        self._run(self._advancing(1, True), span, p, u=tape, sums=np.zeros(self._trace.count))
        found = {"costate": np.array(costate), "gradient": np.zeros(len(p))}
        weights = np.append(weights / span.steps, 0.0)
        self._run(self._pulling_back(), span, p, True, u=tape, weights=weights, **found)
        return list(found.values())

    def curvature(
        self, span: Span, u: Array, p: Array, columns: Array, stretches: Any, costates: Array
    ) -> Any:
        tape = {"u": np.empty((span.steps + 1, len(u))), "v": _in_panels(columns, span.steps + 1)}
        tape["u"][0] = u
        lanes = tape["v"].shape[-1]
        h = np.zeros(len(u))
        self._run(self._taping(lanes, stretches is not None), span, p, False, h=h, **tape)
        found = {"costate": np.zeros(len(u)), "gradient": np.zeros(len(p))}
        found["costates"] = _in_panels(costates)[0]
        self._run(self._pulling_back_tangents(lanes), span, p, True, **tape, **found)
        in_start, gradient, panels = found.values()
        return h, in_start, gradient, 0.0, _columns(panels, columns.shape[1])
