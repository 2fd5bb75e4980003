"""What a `Model`, a `Stepper` and a `Simulation` have in common."""

import copy
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from parlss.core import nesting
from parlss.core.arrays import Array
from parlss.core.errors import InputError, unknown
from parlss.core.findings import Finding
from parlss.core.layout import Layout
from parlss.core.text import html_page, printable, table
from parlss.core.values import positive, real_array
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.state_form import StateForm


class UndefinedAtStart(InputError):
    """f or an objective has no finite value at u0 for these parameters."""


class System(ABC):
    """Holds a start, named parameters and objectives, and the defaults of a model's runs."""

    why_no_shadowing = ""  # for a kind of model that only plain runs can serve
    form: StateForm | None = None  # of a state that is no real array
    is_known_forced = False  # a run has seen it read the time
    may_have_gaps = False  # its objectives may be NaN where a search does not need them
    derived: Mapping[str, Callable[..., Any]] = MappingProxyType({})  # as older pickles lack it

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
        derived: Mapping[str, Callable[..., Any]] | None,
    ) -> None:
        if not isinstance(params or {}, Mapping):
            raise InputError(f"params must map names to values, such as {{'a': 1}}, not {params!r}")
        self.derived = _checked_derived(derived, objectives)
        for label in (*(params or {}), *objectives, *self.derived):
            if not isinstance(label, str) or not label:
                raise InputError(f"parameters and objectives are named by strings, not {label!r}")
        require_distinct(objectives)
        self.name = str(name)
        self.discrete = bool(discrete)
        self.objectives = tuple(objectives)
        self.form = StateForm.of(u0)
        self.u0 = np.atleast_1d(real_array("u0", self.form.joined(u0) if self.form else u0))
        plans = {key: plan for key, x in (params or {}).items() if (plan := _nesting_of(x))}
        values = {key: _entries(key, x, plans.get(key)) for key, x in (params or {}).items()}
        self.layout = Layout({key: x.shape for key, x in values.items()}, plans)
        self.params: dict[str, Any] = {k: x if x.ndim else float(x) for k, x in values.items()}
        self.params |= {key: nesting.nested(plan, values[key]) for key, plan in plans.items()}
        if dt is None and discrete:
            dt = 1.0
        self.dt = None if dt is None else positive("dt", dt)
        self.time = None if time is None else positive("time", time)
        self.spinup = None if spinup is None else positive("spinup", spinup, zero=True)

    def as_forced(self) -> "System":
        forced = copy.copy(self)
        forced.is_known_forced = True
        return forced

    def allowing_gaps(self) -> "System":
        allowing = copy.copy(self)
        allowing.may_have_gaps = True
        return allowing

    def parameter_values(self, changes: Mapping[str, Any]) -> Array:
        """Give the flat parameters, after making these changes in order.

        A number fills an array parameter, and a name such as "F[3]" stands for a part of one.
        """
        plans = self.layout.plans
        values = {n: np.array(_entries(n, x, plans.get(n))) for n, x in self.params.items()}
        for label, value in changes.items():
            name, index = self._target(label)
            array = _entries(label, value, plans.get(label))
            shape = values[name][index].shape
            if array.size not in (1, np.prod(shape)):
                raise InputError(
                    f"parameter {label!r} has shape {shape}, but got {array.size} values"
                )
            values[name][index] = np.resize(array, shape)
        return self.layout.flatten(values)

    def entries_named(self, label: str) -> tuple[str, Array]:
        """Give the parameter that a label such as "k" or "k[0]" names, and its flat entries."""
        name, index = self._target(label)
        every = self.layout.entries([name]).reshape(self.layout.shapes[name])
        return name, np.ravel(every[index])

    def _target(self, label: str) -> tuple[str, Any]:
        match = re.fullmatch(r"(.+?)\[([-\d:, ]+)\]", str(label))
        name = match[1] if match and label not in self.params else label
        if name not in self.params:
            raise unknown("parameter", name, self.params)
        if match is None or name == label:
            return name, ...
        shape = self.layout.shapes[name]
        try:
            index = tuple(
                slice(*(int(x) if x.strip() else None for x in part.split(":")))
                if ":" in part
                else int(part)
                for part in match[2].split(",")
            )
            if np.zeros(shape)[index].size:
                return name, index
        except (IndexError, TypeError, ValueError):
            pass
        raise InputError(f"{label} is outside {name}, whose shape is {shape}; entries count from 0")

    def _rows(self) -> list[list[str]]:
        rows = [
            ["state", f"shape {self.u0.shape}"],
            ["objectives", ", ".join([*self.objectives, *self.derived]) or "none"],
        ]
        for name, x in self.layout.split(self.parameter_values({})).items():
            value = f"shape {x.shape}, from {x.min():g} to {x.max():g}" if np.ndim(x) else f"{x:g}"
            rows.append([f"p.{name}", value])
        timing = {"dt": self.dt, "time": self.time, "spinup": self.spinup}
        return rows + [
            [name, "to be chosen" if x is None else f"{x:g}"] for name, x in timing.items()
        ]

    def _kind(self) -> str:
        if self.discrete:
            return "a map"
        return "a flow" if self.takes_any_step else "a flow, by its own step"

    def _title(self) -> str:
        return f"parlss.{type(self).__name__} {printable(self.name)}: {self._kind()}"

    def __repr__(self) -> str:
        return f"{self._title()}\n{table(self._rows())}"

    def _repr_html_(self) -> str:
        return html_page(self._title(), self._rows())

    @property
    @abstractmethod
    def has_field(self) -> bool:
        """Whether du/dt is known, and RK4 integrates it."""

    @property
    def takes_any_step(self) -> bool:
        """Whether parlss takes the steps, and so may choose their length."""
        return self.has_field

    @property
    @abstractmethod
    def takes_time(self) -> bool:
        """Whether any of its functions has the time as an argument, used or not."""

    @abstractmethod
    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        """Make the dynamics at parameters p, and give any warnings.

        `dt` is the step, if it is known.
        """


def require_distinct(names: Sequence[str]) -> None:
    """Refuse two objectives of one name. An array's entries are named as x[0], x[1], …"""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(
                f"{name!r} is the name of two objectives, or of one and of an array's entry; "
                "rename one"
            )


def _checked_derived(derived: Any, objectives: Sequence[str]) -> dict[str, Callable[..., Any]]:
    derived = {} if derived is None else derived
    if not isinstance(derived, Mapping) or not all(map(callable, derived.values())):
        raise InputError("derived must map names to functions: {'a': lambda mean, p: mean['x']}")
    for name in derived:
        if name in objectives:
            raise InputError(f"{name!r} names both an objective and a derived value; rename one")
    return dict(derived)


def _nesting_of(value: Any) -> nesting.Plan | None:
    """Give a value's nesting, or None for a number or an array, even one written as lists."""
    try:
        plan = nesting.plan_of(value)
    except ValueError:  # `_entries` says what is wrong with it
        return None
    return None if plan[0] == "array" else plan


def _entries(name: str, value: Any, plan: nesting.Plan | None) -> Array:
    """Check a parameter's value, and give its entries. A nested one may be given nested or flat."""
    if plan and (isinstance(value, Mapping) or _nesting_of(value)):
        try:
            value = nesting.flattened(plan, value)
        except (LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"parameter {name!r} must be nested as the model's is, with the same keys and "
                f"shapes ({error})"
            ) from None
    return real_array(f"parameter {name!r}", value)
