"""`Simulation`: a simulator that is only ever run whole."""

import copy
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parlss.core.arrays import Array
from parlss.core.errors import InputError, require_known
from parlss.core.findings import Finding
from parlss.core.layout import Layout
from parlss.model import behaviour
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.parts import Clock, Cost, Derivatives, Pair, Steps, Traits
from parlss.model.program import Program
from parlss.model.signature import signed
from parlss.model.system import System

# Plans go by this cost of a run, and not by the clock, so that no answer depends on who made it.
NOMINAL_SECONDS = 0.05
NO_STATE = (
    "a Simulation is only run whole, so its slopes come from plain runs. If the simulator can take "
    "a state and hand it back some steps later, a parlss.Stepper adds shadowing, Lyapunov "
    "exponents and gradients in whole fields"
)


@dataclass(frozen=True)
class FirstRuns:
    """Holds a simulation's first runs, which show what it returns."""

    shapes: dict[str, tuple[int, ...]]  # of each series, at one time
    means: Array  # (runs, blocks, entries)
    rows: int  # of a series, after any spin-up that the user gave
    time: float  # that those rows span
    spinup: float  # that the user gave
    read: list[str]  # the parameters
    seconds: float  # for one run
    failed: int  # the runs that were started besides these, as is the next
    extra: int  # which were too short
    failure: str
    findings: Sequence[Finding] = ()

    @property
    def ignores_seed(self) -> bool:
        """Whether two runs are the same. Flat series do not count, as an event may just be rare."""
        first, second = self.means[:2]
        is_flat = len(first) > 1 and (first == first[0]).all()
        return first.tobytes() == second.tobytes() and not is_flat


class Simulation(System):
    """A simulator that is run whole: `run(p, seed)` returns its time series by name.

    They come as a dictionary, a data frame or an xarray Dataset, with time first and evenly spaced.
    If its length can be chosen, it is `run(p, seed, time)`, and `time` is that of the shortest run.
    The spin-up is found from the series, unless it is given. With `averaged=True`, `run` returns
    finished statistics. `derived` is as in `Model`.
    """

    why_no_shadowing = NO_STATE
    first_runs: FirstRuns  # which only a study's own copy has

    def __init__(
        self,
        run: Callable[..., Any],
        params: Mapping[str, Any],
        derived: Mapping[str, Callable[..., Any]] | None = None,
        time: float | None = None,
        spinup: float | None = None,
        averaged: bool = False,
        name: str | None = None,
    ) -> None:
        self.run = run
        self.averaged = bool(averaged)
        self.has_any_length = signed("run", run, "p, seed").takes_time
        own_name = getattr(run, "__name__", "simulation")
        if isinstance(run, Program):
            self.has_any_length = "time" in run.placeholders
            own_name = run.words[0].rpartition("/")[2]
        elif self.has_any_length and time is None:
            default = [*inspect.signature(run).parameters.values()][2].default
            time = default if isinstance(default, int | float) else None
        super().__init__([0.0], params, [], None, time, spinup, False, name or own_name, derived)
        if isinstance(run, Program):
            _check_placeholders(run.placeholders, list(self.params))

    @property
    def has_field(self) -> bool:
        return False

    @property
    def takes_time(self) -> bool:
        return False

    def after(self, first: FirstRuns) -> "Simulation":
        """Give a copy that knows its objectives and its timing, from these runs."""
        known = copy.copy(self)
        known.first_runs = first
        known.objectives = tuple(first.shapes)
        known.dt = first.time / first.rows
        known.time = first.time
        known.spinup = first.spinup
        return known

    def fingerprint(self) -> str:
        """Give a text that changes with the source of `run`, or with a program's inputs."""
        run = self.run
        function = run.read if isinstance(run, Program) else getattr(run, "func", run)
        try:
            text = inspect.getsource(function if inspect.isroutine(function) else type(function))
        except (OSError, TypeError):
            text = getattr(function, "__qualname__", type(function).__name__)
        text += run.fingerprint() if isinstance(run, Program) else ""
        return hashlib.sha256(text.encode(errors="replace")).hexdigest()

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        first = self.first_runs
        statistics = Layout(first.shapes).subset(objectives)
        steps = _NoSteps(statistics.size, self.fingerprint())
        dynamics = Dynamics(
            steps=steps,
            derivatives=Derivatives(steps.advance),
            traits=Traits(
                is_flow=True, has_field=False, is_forced=False, has_state=False, is_transparent=True
            ),
            layout=self.layout,
            statistics=statistics,
            parameters=p,
            clock=Clock(first.time / first.rows),
            cost=Cost(own_seconds=NOMINAL_SECONDS / first.rows),
        )
        return dynamics, [*first.findings, *behaviour.unread(varied, set(first.read), self.layout)]

    def _kind(self) -> str:
        return "whole runs, averaged" if self.averaged else "whole runs"

    def _rows(self) -> list[list[str]]:
        return [row for row in super()._rows() if row[0] not in ("state", "objectives", "dt")]


@dataclass(frozen=True)
class _NoSteps(Steps):
    count: int
    source: str

    @property
    def size(self) -> int:
        return 1

    @property
    def objectives(self) -> int:
        return self.count

    def advance(self, *arguments: Any) -> Pair:
        raise InputError(NO_STATE)

    def orbit(self, *arguments: Any) -> Pair:
        raise InputError(NO_STATE)

    def fingerprint(self) -> str:
        return self.source


def _check_placeholders(placeholders: set[str], parameters: list[str]) -> None:
    for name in ("seed", "time"):
        if name in placeholders and name in parameters:
            raise InputError(
                f"{{{{{name}}}}} is filled in by parlss; rename the parameter {name!r}"
            )
    require_known("placeholder", sorted(placeholders), [*parameters, "seed", "time"])
