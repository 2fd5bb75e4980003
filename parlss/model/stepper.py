"""`Stepper`: a simulator that parlss can only run."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError, describe
from parlss.core.findings import Finding
from parlss.core.layout import Layout
from parlss.core.values import positive
from parlss.model import behaviour, restarting
from parlss.model.dynamics.black_box import BlackBox, OtherShapes
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Clock, Traits
from parlss.model.dynamics.supplied import require_right_derivatives, supplied_derivatives
from parlss.model.randomness import Randomness
from parlss.model.signature import Signed, signed
from parlss.model.system import System
from parlss.runtime.space import WHOLE, Space

# The steps over which a simulator must repeat itself. The longer run finds rare random kicks.
REPEATED_STEPS, REPEATED_STEPS_IF_RANDOM = 8, 2048


class Stepper(System):
    """A black-box simulator: `step(u, p, n)` returns the state n steps on, and the history.

    The history has a row for each step and a column for each name in `objectives`, which may
    also map names to the shapes of arrays. It may be a dict of them by name instead. A forced
    simulator is `step(u, p, n, t)`; one that is a map, not a flow, needs `discrete=True`.

    `tangent(u, p, n, du, dp)` returns the changes of both. `adjoint(u, p, n, end, history)` takes
    weights shaped like both, and returns the gradient of their weighted sum in u, and a dict of
    those in the parameters. If forced, they too take t last.

    With `stochastic=True`, `step` also gets the keyword `rng`, a NumPy generator, from which it
    draws all its noise. Its slopes then come from plain runs.
    """

    space: Space = WHOLE
    stochastic = False
    _given: Mapping[str, Any] = MappingProxyType({})  # any shapes of the objectives

    def __init__(
        self,
        step: Callable[..., Any],
        u0: Any,
        params: Mapping[str, Any] | None = None,
        objectives: Sequence[str] | Mapping[str, Any] = (),
        dt: float = 1.0,
        *,
        time: float | None = None,
        spinup: float | None = None,
        discrete: bool = False,
        name: str | None = None,
        tangent: Callable[..., Any] | None = None,
        adjoint: Callable[..., Any] | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        stochastic: bool = False,
    ) -> None:
        names = [objectives] if isinstance(objectives, str) else list(objectives)
        name = name or getattr(step, "__name__", "stepper")
        super().__init__(
            u0, params, names, positive("dt", dt), time, spinup, discrete, name, derived
        )
        self._given = dict(objectives) if isinstance(objectives, Mapping) else {}
        self.step = step
        self.stochastic = bool(stochastic)
        self._step = signed("the stepper", step, "u, p, n", "rng" if stochastic else "")
        if self._step.takes_time and self._step.argument_names[3:4] == ["rng"] and not stochastic:
            raise InputError("the stepper takes `rng`, so pass stochastic=True")
        if stochastic:
            self.why_no_shadowing = (
                "a stochastic Stepper may draw its noise in any way, so its runs cannot be "
                "differentiated; parlss.Model(…, diffusion=g) has tangents and adjoints"
            )
        self._tangent = tangent and signed("the tangent", tangent, "u, p, n, du, dp")
        self._adjoint = adjoint and signed("the adjoint", adjoint, "u, p, n, end, history")

    @staticmethod
    def distributed(
        start: Callable[[Any], Any],
        params: Mapping[str, Any] | None = None,
        objectives: Sequence[str] | Mapping[str, Any] = (),
        dt: float = 1.0,
        **keywords: Any,
    ) -> "Stepper":
        """A simulator that splits its state among the ranks of an mpi4py communicator.

        `start(comm)` sets one copy up, and returns its `step` and this rank's part of u0; then,
        if it has them, its tangent and its adjoint. The keywords are those of `Stepper`.
        """
        return Distributed(start, params, objectives, dt, **keywords)

    @property
    def has_field(self) -> bool:
        return False

    @property
    def takes_time(self) -> bool:
        return self._step.takes_time

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        read: set[str] = set()
        space = self.space
        u0 = self.u0.ravel()

        def call(step: Signed) -> Any:
            u = self.form.opened(self.u0.copy()) if self.form else self.u0.copy()
            keywords = {"rng": np.random.default_rng(0)} if self.stochastic else {}
            return step(u, self.layout.namespace(p.copy()), 1, 0.0, **keywords)

        # That trial may fail half way through a call, which would leave other ranks waiting.
        may_try = space.size == 1 and not self.is_known_forced
        step = behaviour.without_unused_time(self._step, call) if may_try else self._step

        traits = Traits(
            is_flow=not self.discrete,
            has_field=False,
            is_forced=step.takes_time and not step.ignores_time,
            is_noisy=self.stochastic,
            is_costly_to_start=True,
            may_jump=False,
        )

        def boxed(shapes: dict[str, tuple[int, ...]]) -> Dynamics:
            columns = Layout(shapes)
            chosen = columns.entries(objectives)
            box = BlackBox(
                step, self.u0.shape, self.layout, columns, chosen, space, self.form, self.stochastic
            )
            dynamics = Dynamics(
                steps=box,
                derivatives=supplied_derivatives(box, varied, self._tangent, self._adjoint),
                traits=traits,
                layout=self.layout,
                statistics=columns.subset(objectives),
                parameters=p,
                clock=Clock(self.dt or 1.0),
                space=space,
            )
            watched = replace(dynamics, steps=replace(box, read=read))
            behaviour.require_determinism(watched, u0, REPEATED_STEPS, behaviour.INNER_SOLVE)
            return dynamics

        randomness = Randomness([step.function])
        try:
            dynamics = boxed({name: _shape(self._given.get(name)) for name in self.objectives})
        except OtherShapes as error:
            dynamics = boxed(error.shapes)
        if space.any(randomness.has_drawn()):  # perhaps only for a file's name
            for steps in (REPEATED_STEPS, REPEATED_STEPS_IF_RANDOM):
                behaviour.require_determinism(dynamics, u0, steps, behaviour.ROUNDING)
        read = {name for name in (*self.params, "*") if space.any(name in read)}
        findings = behaviour.unread(varied, read, self.layout)
        if not self.stochastic and (self._tangent or self._adjoint):
            require_right_derivatives(dynamics, varied, u0, has_tangent=bool(self._tangent))
        return dynamics, restarting.findings(dynamics, u0) + findings


def _shape(given: Any) -> tuple[int, ...]:
    """Give the shape that an objective's name is mapped to.

    Anything but a shape means one number.
    """
    is_shape = isinstance(given, tuple) and all(isinstance(n, int) and n > 0 for n in given)
    return given if is_shape and math.prod(given) > 1 else ()


class Distributed(Stepper):
    """Stands for a simulator until it has its ranks."""

    def __init__(self, start: Callable[[Any], Any], *arguments: Any, **keywords: Any) -> None:
        if not callable(start):
            raise InputError(f"start must be a function of a communicator, not {start!r}")
        keywords.setdefault("name", getattr(start, "__name__", None))
        super().__init__(lambda u, p, n: None, [0.0], *arguments, **keywords)
        self._start = start
        self._arguments = arguments
        self._keywords = keywords

    def part_on(self, comm: Any, space: Space) -> Stepper:
        """Collective on `comm`. Start one copy of the simulator, and give this rank's part."""
        try:
            made = self._start(comm)
        except (Exception, SystemExit) as error:
            raise InputError(f"starting the simulator raised {describe(error)}") from error
        if not isinstance(made, tuple) or not 2 <= len(made) <= 4:
            raise InputError("start(comm) must return (step, this rank's part of u0)")
        derivatives = dict(zip(("tangent", "adjoint"), made[2:], strict=False))
        part = Stepper(made[0], made[1], *self._arguments, **self._keywords | derivatives)
        part.space = space
        return part
