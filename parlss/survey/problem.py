"""A model and options, resolved into what every command starts from."""

from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.core.layout import Layout
from parlss.core.options import Options
from parlss.core.values import selection
from parlss.inputs.states.arrays import open_table
from parlss.inputs.states.source import Source
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.gaps import Gaps
from parlss.model.system import System, require_distinct
from parlss.model.wrt import varied_labels
from parlss.runtime.advice import advise
from parlss.runtime.record import broadcast_record
from parlss.runtime.resources import free_memory
from parlss.runtime.team import Team
from parlss.survey.timing import (
    LEAST_SPINUP,
    STEPS,
    Timing,
    TimingRequest,
    choose_timing,
    timing_of_states,
)

TIMED_CALLS = 8
ORIGINS = 32  # plain runs start near this many of the user's own states


@dataclass(frozen=True)
class Problem:
    """Holds a model with its options resolved: the dynamics, the timing and any user's states."""

    model: System
    options: Options
    varied: list[str]
    dynamics: Dynamics
    timing: Timing
    source: Source | None  # the user's own states
    findings: list[Finding]
    shown: list[str]  # the objectives and derived values that were asked for
    statistics: Layout  # where each objective is in the dynamics' flat outputs
    bounds: tuple[Any, Any] = (-np.inf, np.inf)  # that the varied entries must stay within

    @cached_property
    def objectives(self) -> list[str]:
        """The label of each entry of each objective."""
        return self.statistics.labels()

    @cached_property
    def origins(self) -> Array:
        """(count, state): the states near which runs start. They are u0, or the user's own.

        A forced model's runs start at the first time, so only the first state serves.
        """
        if self.source is None:
            return self.model.u0.reshape(1, -1)
        count = 1 if self.dynamics.traits.is_forced else ORIGINS
        return self.source.read(np.unique(np.linspace(0, self.timing.steps, count).astype(int)))

    @property
    def first_time(self) -> float:
        """The time at which runs start, before any spin-up."""
        return self.source.start if self.source else 0.0

    @property
    def gaps(self) -> Gaps | None:
        """The record of which objectives may be NaN, which only a search keeps."""
        outputs = self.dynamics.outputs
        return outputs if isinstance(outputs, Gaps) else None

    @property
    def arrays(self) -> list[range]:
        """The entries of each objective that has several."""
        ranges = (range(at.start, at.stop) for at in self.statistics.slices.values())
        return [entries for entries in ranges if len(entries) > 1]

    @property
    def derives(self) -> bool:
        return not self.model.derived.keys().isdisjoint(self.shown)


def pose(model: System, options: Options, team: Team) -> Problem:
    """Collective. Resolve the options against the model, and choose the timing."""
    limit = np.inf
    if options.trajectory is not None:  # unpacking holds the bytes and the numbers at once
        limit = free_memory(team) / 2
    with team.together(alarm=False):
        varied = varied_labels(model, options.wrt)
        shown = selection("objective", options.objective, [*model.objectives, *model.derived])
        objectives = shown if model.derived.keys().isdisjoint(shown) else model.objectives
        if not model.takes_any_step and options.dt not in (None, model.dt):
            raise InputError(f"this model takes steps of its own, of {model.dt:g}; drop --dt")
        values = model.parameter_values(options.set)
        dynamics, findings = model.dynamics(values, varied, objectives, options.dt)
        require_distinct([*dynamics.statistics.labels(), *model.derived])
        if model.may_have_gaps:
            dynamics = dynamics.with_outputs(Gaps(dynamics.objectives))
        _advise_of_python(findings, dynamics, model, options, team)
        source = None
        if options.trajectory is not None and dynamics.traits.is_noisy:
            raise InputError("your own states do not say what their noise was; drop --trajectory")
        if options.trajectory is not None:
            table = open_table(options.trajectory, dynamics.size, limit)
            source = Source(table, dynamics, options.dt, model.dt)
    with team.together(alarm=False):
        timing = _timing(model, options, dynamics, source) if team.is_first else None
    timing = Timing(**broadcast_record(team, timing))
    dynamics = dynamics.replace(dt=timing.dt, start=timing.start)
    with team.together(alarm=False):
        if source:
            findings += source.require_model(model.layout, timing.steps)
    return Problem(
        model, options, varied, dynamics, timing, source, findings, shown, dynamics.statistics
    )


def _advise_of_python(
    findings: list[Finding], dynamics: Dynamics, model: System, options: Options, team: Team
) -> None:
    """Warn early that the model is not compiled, with the wait that a few timed calls predict."""
    messages = [finding.message for finding in of_kinds(findings, Kind.UNTRACED)]
    if not messages or not team.is_first:
        return
    start = perf_counter()
    dynamics.evaluate(np.tile(model.u0.ravel(), (TIMED_CALLS, 1)))
    step_seconds = (perf_counter() - start) / TIMED_CALLS * (4 if model.has_field else 1)
    time = options.time or model.time
    steps = time / dynamics.dt if time else STEPS[False]
    spinup = model.spinup if options.spinup is None else options.spinup
    spinup = LEAST_SPINUP[False] if spinup is None else spinup / dynamics.dt
    tangents = options.directions or dynamics.size
    tangents += len(model.layout.entries(varied_labels(model, options.wrt)))
    count = team.size if options.trajectories == "auto" else options.trajectories
    work = count * (spinup + steps * (1 + tangents)) / team.size
    advise(*messages, seconds_left=step_seconds * max(work, spinup + steps))


def _timing(model: System, options: Options, dynamics: Dynamics, source: Source | None) -> Timing:
    if source is None:
        spinup = model.spinup if options.spinup is None else options.spinup
        time = options.time or model.time
        request = TimingRequest(options.dt or model.dt, time, spinup, options.tolerance)
        return choose_timing(request, dynamics, model.u0.ravel())
    if options.trajectories not in (1, "auto") or options.spinup or options.seed:
        raise InputError("--trajectory is used as it is; drop --trajectories, --spinup and --seed")
    return timing_of_states(options.time, source)


def describe_problem(problem: Problem) -> dict[str, Any]:
    """Give the settings that all commands share, as JSON values."""
    model = problem.model
    timing = problem.timing
    values = model.layout.split(problem.dynamics.parameters)
    return {
        "model": model.name,
        "params": {name: np.asarray(value).tolist() for name, value in values.items()},
        "wrt": problem.varied,
        "objective": problem.objectives,
        "dt": timing.dt,
        "time": timing.steps * timing.dt,
        "spinup": timing.spinup * timing.dt,
        "chosen": timing.chosen,
        "seed": problem.options.seed,
    }
