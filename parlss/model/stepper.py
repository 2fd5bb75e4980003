"""`Stepper`: a simulator that parlss can only run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from parlss.arrays import Array
from parlss.findings import Finding
from parlss.model import behaviour
from parlss.model.black_box import BlackBox
from parlss.model.dynamics import Dynamics
from parlss.model.signature import Signed, signed
from parlss.model.system import System
from parlss.tracing.surroundings import Surroundings
from parlss.values import positive

REPEATED_STEPS, REPEATED_STEPS_IF_RANDOM = 8, 2048  # the second is for rare kicks


class Stepper(System):
    """A black-box simulator: `step(u, p, n)` returns the state n steps on, and the history.

    The history has a row for each step and a column for each name in `objectives`. A forced
    simulator is `step(u, p, n, t)`; one that is a map, not a flow, needs `discrete=True`.
    """

    def __init__(
        self,
        step: Callable[..., Any],
        u0: Any,
        params: Mapping[str, Any] | None = None,
        objectives: Sequence[str] = (),
        dt: float = 1.0,
        *,
        time: float | None = None,
        spinup: float | None = None,
        discrete: bool = False,
        name: str | None = None,
    ) -> None:
        names = [objectives] if isinstance(objectives, str) else list(objectives)
        name = name or getattr(step, "__name__", "stepper")
        super().__init__(u0, params, names, positive("dt", dt), time, spinup, discrete, name)
        self.step = step
        self._step = signed("the stepper", step, "u, p, n")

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

        def call(step: Signed) -> Any:
            return step(self.u0.copy(), self.layout.namespace(p.copy()), 1, 0.0)

        step = behaviour.without_unused_time(self._step, call)
        box = BlackBox(step, self.u0.shape, self.layout, self.objectives, objectives, self.discrete)
        box = box.replace(parameters=p, varied=list(varied), dt=self.dt)
        surroundings = Surroundings([step.function])
        random_state = surroundings.random_state()
        behaviour.require_determinism(box.replace(read=read), self.u0.ravel(), REPEATED_STEPS)
        if surroundings.random_state() != random_state:  # perhaps only for a file's name
            behaviour.require_determinism(box, self.u0.ravel(), REPEATED_STEPS_IF_RANDOM)
        return box, behaviour.unread(varied, read)
