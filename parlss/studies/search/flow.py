"""From a model and a request to a `Fit` or a `Minimum`, in the order in which the work goes."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.errors import ComputationError, InputError
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.core.layout import Layout
from parlss.core.options import Options
from parlss.core.values import selection
from parlss.model.simulation import Simulation
from parlss.model.system import System
from parlss.results.optimum import Fit, Minimum
from parlss.runs.lengths import Lengths
from parlss.runs.run import BINS
from parlss.runs.runner import (
    Runner,
    has_costly_start,
    of_runner,
    runner_of,
    runner_without_pilot,
    settled,
)
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team
from parlss.studies.delivery import check_request
from parlss.studies.derived import derived_of
from parlss.studies.ranks import on_layers
from parlss.studies.search import given, report
from parlss.studies.search.adjoint import Adjoint
from parlss.studies.search.explorer import Explorer, Spent
from parlss.studies.search.gaussian import Gaussian
from parlss.studies.search.goals import Goal, Least, Misfit
from parlss.studies.search.loop import Search
from parlss.studies.search.points import Point, point_of
from parlss.studies.search.unknowns import unknowns_of
from parlss.studies.study import Study, open_study
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem

# In correlation times: a spin-up that parlss chose, and the shortest run in chaos and without it.
SPINUP, SHORTEST = 16, {True: 24, False: 256}
INSIDE = 0.01  # the survey keeps this share of an entry's size from a bound, for its differences
CONFIRMED = 2.5  # a fall must be this many standard errors, in runs that had no part in finding it


@dataclass(frozen=True)
class _Setting:
    """Holds all that a search needs but its goal."""

    study: Study
    explorer: Explorer
    adjoint: Adjoint
    priors: list[Gaussian]
    start: Point

    @property
    def outputs(self) -> Layout:
        return Layout(self.study.problem.statistics.shapes | self.explorer.derived.layout.shapes)

    @property
    def is_blank(self) -> Array:
        """Marks the outputs that have been NaN."""
        assert self.study.problem.gaps
        return np.append(self.study.problem.gaps.is_blank, self.explorer.derived.gaps.is_blank)

    def need(self, entries: Array) -> None:
        """Require these outputs to be finite from now on, and the means behind a derived one."""
        of_means, of_derived = self.study.problem.gaps, self.explorer.derived.gaps
        assert of_means
        if self.is_blank[entries].any():
            label = self.outputs.labels()[entries[self.is_blank[entries].argmax()]]
            raise InputError(
                f"{label} is not finite at the starting parameters, and the search needs it; mend "
                "the model there, or mark that datum as missing with NaN"
            )
        is_needed = np.isin(np.arange(self.outputs.size), entries)
        of_means.is_needed, of_derived.is_needed = np.split(is_needed, [len(of_means.is_blank)])
        if of_derived.is_needed.any():
            of_means.is_needed = ~of_means.is_blank

    def search(self, goal: Goal) -> tuple[Search, str]:
        """Run a search, and give it with the reason why it ended."""
        problem = self.study.problem
        runner = self.explorer.runner
        search = Search(goal, self.explorer, self.adjoint, self.start)
        checks_dt = "dt" in problem.timing.chosen
        reason = search.run(checks_dt)
        self.explorer.is_ending = True
        runner.budget = None  # it is too late to lengthen the runs
        if reason in ("budget", "runs"):
            with contextlib.suppress(Spent):
                search.take_last_step()
                if checks_dt:
                    search.measure_step_error()
        return search, reason

    def afresh(self, p: Array, work: float) -> Point | None:
        with contextlib.suppress(Spent):
            return self.explorer.point(p, work)
        return None

    def summary(self, search: Search, reason: str, findings: list[Finding]) -> report.Summary:
        runner = self.explorer.runner
        findings = self.study.findings() + self.adjoint.findings + findings
        return report.Summary(
            study=self.study,
            outputs=self.outputs,
            search=search,
            runner=runner,
            reason=reason,
            findings=findings,
            of_runs=of_runner(runner),
            tangent_steps=self.adjoint.steps,
            is_blank=self.is_blank,
        )


@contextlib.contextmanager
def _setting(
    model: System, options: Options, team: Team, kind: str, prior: Any, bounds: Any
) -> Iterator[_Setting]:
    """Collective. Open a search's study, survey the model, and measure the means at the start."""
    with team.together(alarm=False):
        check_request(model, options, team.is_first)
        varied, is_held = given.varied_of(options.wrt, model)
        p = model.parameter_values(options.set)
        entries = model.layout.entries(varied.shapes)
        priors = given.priors_of(prior, varied, p[entries])
        limits = np.where(is_held, p[entries], given.bounds_of(bounds, varied, p[entries]))
        if (limits[0] == limits[1]).all():
            raise InputError("the bounds hold every entry; leave at least one free to vary")
    inside = p if model.why_no_shadowing else _inside(p, entries, limits)
    options = replace(options, wrt=list(varied.shapes))
    if is_moved := not np.array_equal(inside, p):
        options = replace(options, set=model.layout.for_user(inside))
    with (
        open_study(model.allowing_gaps(), options, team, uses_petsc=False) as surveyed,
        contextlib.nullcontext() if isinstance(model, Simulation) else one_thread(blas=True),
        np.errstate(over="ignore"),  # a trial that runs away is rejected, and the history says so
    ):
        dynamics = surveyed.problem.dynamics.replace(parameters=p)
        problem = replace(surveyed.problem, dynamics=dynamics, bounds=(limits[0], limits[1]))
        study = replace(surveyed, problem=problem).with_checkpoint({"response": kind})
        loop = study.loop("search")
        if model.why_no_shadowing or has_costly_start(problem, loop):
            pilot = None
            runner = runner_without_pilot(problem, loop, study.budget)
        else:
            pilot = surveyed.survey(loop.unsaved() if is_moved else loop)
            runner = runner_of(problem, _lengths(problem, pilot), loop, pilot, study.budget)
        means, noise, is_moving = _first_means(runner)
        with team.together(alarm=False):
            unknowns = unknowns_of(surveyed.problem, pilot, limits, priors)
            derived, problem = derived_of(problem, means)
            derived.in_means(means, p, 10 * np.linalg.norm(noise, axis=0))  # which says why not
            start = point_of(p, means, noise, derived, is_moving)
        assert start
        kinds = Kind.STEP, Kind.NO_ATTRACTOR, Kind.UNSTABLE_SET
        doubts = of_kinds(pilot.findings, *kinds) if pilot else []
        study = replace(study, problem=replace(problem, findings=problem.findings + doubts))
        explorer = Explorer(runner, study.budget, unknowns, derived, options.seed)
        adjoint = Adjoint(study, pilot, runner, int(unknowns.is_free.sum()))
        yield _Setting(study, explorer, adjoint, priors, start)


def _inside(p: Array, entries: Array, limits: Array) -> Array:
    """Move any entry that is at a bound a little way inside."""
    x = p[entries]
    margin = INSIDE * np.minimum(np.where(x, abs(x), 1.0), limits[1] - limits[0])
    inside = p.copy()
    inside[entries] = np.clip(x, limits[0] + margin, limits[1] - margin)
    return inside


def _lengths(problem: Problem, pilot: PilotResult) -> Lengths:
    """Choose the shortest runs."""
    timing = problem.timing
    spinup = timing.spinup
    if "spinup" in timing.chosen and pilot.is_chaotic:
        spinup = min(spinup, int(SPINUP * pilot.correlation_steps))
    shortest = max(SHORTEST[pilot.is_chaotic] * pilot.correlation_steps, 2 * spinup)
    return Lengths(spinup, max(int(min(shortest, timing.steps)), 4 * BINS), pilot.is_chaotic)


def _first_means(runner: Runner) -> tuple[Array, Array, bool]:
    """Give the means at the start, rows of their noise, and whether the model keeps moving."""
    (found,) = settled(lambda: runner.make([runner.at(runner.dynamics.parameters, 0.0)]))
    if found.failed.all():
        raise ComputationError(f"at the starting parameters, {runner.ledger.failure}")
    return *found.estimate(), runner.ledger.entries[-1].is_moving


@on_layers
def fit(model: System, options: Options, team: Team, data: Any, **more: Any) -> Fit:
    """Collective. `more` are the noise, the prior and the bounds."""

    def observed(model: System) -> tuple[Any, Any, list[Finding]]:
        with team.together(alarm=False):
            names = [*model.objectives, *model.derived]
            found = given.observed_in(data, more["noise"], names)
            given.require_names("the data", "objective", found[0], names)
            if not found[0]:
                raise InputError("the data are empty; give at least one objective's")
        return found

    # Only its first runs tell a Simulation's objectives.
    early = None if isinstance(model, Simulation) else observed(model)
    with _setting(model, options, team, "fit", more["prior"], more["bounds"]) as setting:
        values, noise, notes = early or observed(setting.study.problem.model)
        goal = Misfit(setting.explorer.unknowns, setting.explorer.derived, options.tolerance)
        with team.together(alarm=False):
            goal.data, findings = given.data_of(values, noise, setting.outputs)
            setting.need(goal.data.entries)
        goal.priors = setting.priors
        search, reason = setting.search(goal)
        if reason != "tolerance" or goal.is_met(search.centre):
            search.centre = setting.afresh(search.centre.p, search.work / 2) or search.centre
        return report.fit_of(setting.summary(search, reason, notes + findings), goal)


@on_layers
def minimize(model: System, options: Options, team: Team, objective: Any, bounds: Any) -> Minimum:
    """Collective."""
    if not isinstance(model, Simulation):  # whose objectives only its first runs tell
        selection("objective", [objective], [*model.objectives, *model.derived])
    with _setting(model, options, team, "minimize", None, bounds) as setting:
        outputs = setting.outputs
        selection("objective", [objective], list(outputs.shapes))
        if outputs.shapes[objective]:
            raise InputError(
                f"{objective!r} is an array, so it has no least value; minimize a derived value of "
                "it, such as its sum"
            )
        index = outputs.slices[objective].start
        setting.need(np.array([index]))
        explorer = setting.explorer
        goal = Least(explorer.unknowns, explorer.derived, options.tolerance, index)
        search, reason = setting.search(goal)
        first, last = setting.start, search.centre
        for work in search.work / 2 * 4.0 ** np.arange(4):  # longer while the fall is in doubt
            first = setting.afresh(first.p, work / 2) or first
            last = setting.afresh(last.p, work) or last
            fall, error = goal.fall(first, last)
            if abs(fall) > CONFIRMED * error or 8 * work > explorer.affordable():
                break
        if reason == "tolerance" and fall < -CONFIRMED * error - search.negligible:
            reason = "stalled"  # its end is clearly worse than its start
        search.centre = last if fall > CONFIRMED * error + TINY else first
        return report.minimum_of(setting.summary(search, reason, []), objective, fall, error)
