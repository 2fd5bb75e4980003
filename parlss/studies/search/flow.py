"""From a model and a request to a `Fit` or a `Minimum`, in the order in which the work goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError, InputError
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.core.layout import Layout
from parlss.core.options import Options
from parlss.core.values import selection
from parlss.model.derived import Derived
from parlss.model.system import System
from parlss.results.optimum import Fit, Minimum
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team
from parlss.studies.delivery import check_request
from parlss.studies.derived import derived_of
from parlss.studies.ranks import on_layers
from parlss.studies.search import given, report
from parlss.studies.search.gaussian import Gaussian
from parlss.studies.search.goals import Goal, Least, Misfit
from parlss.studies.search.loop import Search
from parlss.studies.search.routes import Routes
from parlss.studies.search.simulator import Point, Simulator
from parlss.studies.search.unknowns import Unknowns, unknowns_of
from parlss.studies.study import Study, open_study

CONFIRMED = 2.5  # standard errors of a fall, in runs that had no part in finding it
CONFIRMING = 0.1  # of the search's work, for each of the two ends, and then …
LONGER, MOST_ROUNDS = 4, 4  # so many times that, while the fall is in doubt


@dataclass(frozen=True)
class _Setting:
    """All that a search needs but its goal."""

    study: Study
    simulator: Simulator
    routes: Routes
    unknowns: Unknowns
    priors: list[Gaussian]
    derived: Derived
    start: Point

    @property
    def outputs(self) -> Layout:
        return Layout(self.study.problem.statistics.shapes | self.derived.layout.shapes)

    def search(self, goal: Goal) -> Search:
        watch = self.study.budget, self.study.progress
        return Search(goal, self.simulator, self.routes, self.derived, watch)

    def need(self, entries: Array) -> None:
        """These outputs must be finite from now on, as must the means behind a derived one."""
        of_means, of_derived = self.simulator.gaps, self.derived.gaps
        is_blank = np.append(of_means.is_blank, of_derived.is_blank)
        if is_blank[entries].any():
            label = self.outputs.labels()[entries[is_blank[entries].argmax()]]
            raise InputError(
                f"{label} is not finite at the starting parameters, and the search needs it; mend "
                "the model there, or mark that datum as missing with NaN"
            )
        is_needed = np.zeros(len(is_blank), dtype=bool)
        is_needed[entries] = True
        of_means.is_needed, of_derived.is_needed = np.split(is_needed, [len(of_means.is_blank)])
        if of_derived.is_needed.any():
            of_means.is_needed = ~of_means.is_blank

    def afresh(self, p: Any, work: float) -> Point | None:
        """As well as the time that is left allows, but in any case."""
        self.simulator.reserve = -np.inf
        return self.simulator.point(p, min(work, self.simulator.affordable(0.3)), self.derived)

    def summary(self, search: Search, point: Point, findings: list[Finding]) -> report.Summary:
        findings = self.study.findings() + self.routes.findings + findings
        steps = self.simulator.steps, self.routes.tangent_steps
        is_blank = np.append(self.simulator.gaps.is_blank, self.derived.gaps.is_blank)
        return report.Summary(self.study, self.outputs, search, point, findings, steps, is_blank)


@contextmanager
def _setting(
    model: System, options: Options, team: Team, kind: str, prior: Any, bounds: Any
) -> Iterator[_Setting]:
    """Collective. Open a search's study, survey the model, and measure the means at the start."""
    with team.together(alarm=False):
        check_request(model, options, team.is_first)
        varied = model.layout.subset(selection("parameter", options.wrt, list(model.params)))
        first = model.parameter_values(options.set)[model.layout.entries(varied.shapes)]
        priors = given.priors_of(prior, varied, first)
        limits = given.bounds_of(bounds, varied, first)
    with (
        open_study(model.allowing_gaps(), options, team, uses_petsc=False) as study,
        one_thread(blas=True),
    ):
        study = study.with_checkpoint({"response": kind})
        problem = study.problem
        loop = study.loop("search")
        pilot = study.survey(loop)
        simulator = Simulator(problem, pilot, loop, study.budget)
        p = problem.dynamics.parameters
        if (means := simulator.means(p, 0.0)) is None:
            raise ComputationError(f"at the starting parameters, {simulator.failure}")
        with team.together(alarm=False):
            unknowns = unknowns_of(problem, pilot, limits, priors)
            derived, problem = derived_of(problem, means[0])
            start = simulator.point_of(p, means, derived)
        assert start
        doubts = of_kinds(pilot.findings, Kind.STEP, Kind.NO_ATTRACTOR, Kind.UNSTABLE_SET)
        study = replace(study, problem=replace(problem, findings=problem.findings + doubts))
        routes = Routes(study, pilot, simulator, unknowns)
        yield _Setting(study, simulator, routes, unknowns, priors, derived, start)


@on_layers
def fit(model: System, options: Options, team: Team, data: Any, **more: Any) -> Fit:
    """Collective. `more` are the noise, the prior and the bounds."""
    with team.together(alarm=False):
        names = [*model.objectives, *model.derived]
        data, noise, notes = given.observed_in(data, more["noise"], names)
        given.require_names("the data", "objective", data, names)
        if not data:
            raise InputError("the data are empty; give at least one objective's")
    with _setting(model, options, team, "fit", more["prior"], more["bounds"]) as setting:
        goal = Misfit(setting.unknowns, setting.derived, options.tolerance)
        with team.together(alarm=False):
            goal.data, findings = given.data_of(data, noise, setting.outputs)
            setting.need(goal.data.entries)
        goal.priors = setting.priors
        search = setting.search(goal)
        ending = search.run(setting.start)
        point = setting.afresh(ending.p, search.work)
        if point is None or _fall(goal, ending.point, point) < -2 * CONFIRMED:
            point = setting.afresh(ending.point.p, search.work) or ending.point
        return report.fit_of(setting.summary(search, point, notes + findings), goal, ending)


@on_layers
def minimize(model: System, options: Options, team: Team, objective: Any, bounds: Any) -> Minimum:
    """Collective."""
    with team.together(alarm=False):
        selection("objective", [objective], [*model.objectives, *model.derived])
    with _setting(model, options, team, "minimize", None, bounds) as setting:
        outputs = setting.outputs
        if outputs.shapes[objective]:
            raise InputError(
                f"{objective!r} is an array, so it has no least value; minimize a derived value of "
                "it, such as its sum"
            )
        index = outputs.slices[objective].start
        setting.need(np.array([index]))
        goal = Least(setting.unknowns, setting.derived, options.tolerance, index)
        search = setting.search(goal)
        ending = search.run(setting.start)
        work = max(search.work, CONFIRMING * setting.simulator.steps)
        for _ in range(MOST_ROUNDS):
            first = setting.afresh(setting.start.p, work / 2) or setting.start
            last = setting.afresh(ending.p, work) or setting.afresh(ending.point.p, work) or first
            sigmas = _fall(goal, first, last)
            work *= LONGER
            if abs(sigmas) > CONFIRMED or 2 * work > setting.simulator.affordable(0.5):
                break
        point = last if sigmas > CONFIRMED else first
        summary = setting.summary(search, point, [])
        return report.minimum_of(summary, objective, ending, goal.cost(first), goal.cost(last))


def _fall(goal: Goal, first: Point, last: Point) -> float:
    """In its standard errors."""
    (before, one), (after, other) = goal.cost(first), goal.cost(last)
    return float((before - after) / (np.hypot(one, other) + 1e-300))
