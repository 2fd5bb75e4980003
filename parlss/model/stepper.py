"""`Stepper`: a simulator that parlss can only run."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from parlss.arrays import Array
from parlss.findings import Finding
from parlss.model.black_box import BlackBox
from parlss.model.dynamics import Dynamics
from parlss.model.fidelity import require_determinism
from parlss.model.signature import signed
from parlss.model.system import System
from parlss.values import positive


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

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str]
    ) -> tuple[Dynamics, list[Finding]]:
        dynamics = BlackBox(
            self._step, self.u0.shape, self.layout, self.objectives, objectives, self.discrete
        ).replace(parameters=p, varied=list(varied), dt=self.dt)
        require_determinism(dynamics, self.u0.ravel(), steps=8)
        return dynamics, []
