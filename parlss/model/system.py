"""What a `Model` and a `Stepper` have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import InputError, unknown
from parlss.findings import Finding
from parlss.model.dynamics import Dynamics
from parlss.model.parameters import Layout
from parlss.values import positive, real_array


class UndefinedAtStart(InputError):
    """f or an objective has no finite value at u0 for these parameters."""


class System(ABC):
    """A start, named parameters and objectives, and the defaults of its runs."""

    def __init__(
        self,
        u0: Any,
        params: Mapping[str, Any] | None,
        objectives: Sequence[str],
        dt: float | None,
        time: float | None,
        spinup: float | None,
        discrete: bool,
        name: str,
    ) -> None:
        if not isinstance(params or {}, Mapping):
            raise InputError(f"params must map names to values, such as {{'a': 1}}, not {params!r}")
        for label in (*(params or {}), *objectives):
            if not isinstance(label, str) or not label:
                raise InputError(f"parameters and objectives are named by strings, not {label!r}")
        self.name = str(name)
        self.discrete = bool(discrete)
        self.objectives = tuple(objectives)
        self.u0 = np.atleast_1d(real_array("u0", u0))
        values = {key: real_array(f"parameter {key!r}", x) for key, x in (params or {}).items()}
        self.params: dict[str, Any] = {k: x if x.ndim else float(x) for k, x in values.items()}
        self.layout = Layout({key: x.shape for key, x in values.items()})
        self.dt = positive("dt", dt) if dt is not None else 1.0 if discrete else None
        self.time = None if time is None else positive("time", time)
        self.spinup = None if spinup is None else positive("spinup", spinup, zero=True)

    def parameter_values(self, changes: Mapping[str, Any]) -> Array:
        """The flat parameters, with these changed. A number fills an array parameter."""
        values = {}
        for name, value in {**self.params, **changes}.items():
            if name not in self.layout.shapes:
                raise unknown("parameter", name, self.layout.shapes)
            array = real_array(f"parameter {name!r}", value)
            shape = self.layout.shapes[name]
            if array.size not in (1, np.prod(shape)):
                raise InputError(
                    f"parameter {name!r} has shape {shape}, but got {array.size} values"
                )
            values[name] = np.resize(array, shape)
        return self.layout.flatten(values)

    @property
    @abstractmethod
    def has_field(self) -> bool:
        """Whether du/dt is known, so that parlss chooses the step."""

    @property
    @abstractmethod
    def takes_time(self) -> bool:
        """Whether any of its functions has the time as an argument, used or not."""

    @abstractmethod
    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        """The dynamics at parameters p, and any doubts. `dt` is the step, if it is known."""
