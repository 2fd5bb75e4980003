"""From a finished search to what its user gets, with the warnings that it calls for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays, rms
from parlss.core.findings import Finding, Kind, messages
from parlss.core.layout import Layout
from parlss.core.text import measured
from parlss.results.optimum import Fit, Minimum
from parlss.studies.outcome import versions
from parlss.studies.search.goals import Misfit
from parlss.studies.search.loop import Ending, Search
from parlss.studies.search.posterior import MOST_UNKNOWNS, is_implausible, posterior_of
from parlss.studies.search.simulator import Point
from parlss.studies.study import Study
from parlss.survey.problem import describe_problem

NAMED = 3  # undetermined combinations that a warning spells out, and entries in each


@dataclass(frozen=True)
class Summary:
    study: Study
    outputs: Layout
    search: Search
    point: Point  # the answer, measured afresh
    findings: list[Finding]
    steps: tuple[int, int]  # of plain simulation, and of tangents and adjoints
    is_blank: Array  # for each output, whether it has been NaN

    def record(self, ending: Ending, findings: list[Finding]) -> tuple[Arrays, dict[str, Any]]:
        """Collective."""
        problem = self.study.problem
        dt = problem.timing.dt
        layout = problem.model.layout
        history = [dict(row) for _, row in self.search.trials]
        for row in history:
            row["simulated"] = row.pop("steps") * dt
        options = problem.options
        about = {
            "converged": ending.reason == "tolerance",
            "stopped": ending.reason,
            "history": history,
            "warnings": messages(self.findings + _of_ending(self, ending) + findings),
            "ranks": self.study.ranks,
            "seconds": self.study.seconds()["total"],
            "simulated": {"plain": self.steps[0] * dt, "tangent": self.steps[1] * dt},
            "options": describe_problem(problem)
            | {name: getattr(options, name) for name in ("tolerance", "budget", "checkpoint")},
            "versions": versions("none"),
            "layouts": {"params": [layout.shapes, layout.plans], "mean": [self.outputs.shapes, {}]},
        }
        arrays = {
            "params": self.point.p,
            "mean": np.where(self.is_blank, np.nan, self.point.values),
            "mean_stderr": np.where(self.is_blank, np.nan, self.point.errors),
        }
        return arrays, about


def _of_ending(summary: Summary, ending: Ending) -> list[Finding]:
    said = []
    if ending.reason == "budget":
        budget = summary.study.problem.options.budget
        said.append(
            f"the budget of {budget:g} s ran out before the search met its tolerance; give a "
            "larger --budget, with the same --checkpoint or these parameters as its start"
        )
    elif ending.reason == "stalled":
        cause = (
            ending.obstacle or "the cost does not fall as its slopes say, as where a mean is rough"
        )
        said.append(
            f"the search stalled, as just beyond these parameters {cause}; try another start"
        )
    if summary.is_blank.any():
        first = summary.outputs.labels()[summary.is_blank.argmax()]
        said.append(
            f"{summary.is_blank.sum()} outputs that the search does not need are not finite, the "
            f"first being {first}, so their means are given as NaN"
        )
    start = summary.search.trials[0][0]
    if start and start.is_moving and not summary.point.is_moving:
        said.append("the model comes to rest at these parameters, which it did not at the start")
    if ending.slopes and ending.slopes.route == "combined":
        said.append(
            f"the slopes were checked by simulation along only {len(ending.slopes.duals)} "
            "directions; in the others they are shadowing's, which are biased in chaos"
        )
    return [Finding(Kind.SEARCH, message, subject=message) for message in said]


def fit_of(summary: Summary, goal: Misfit, ending: Ending) -> Fit:
    point, count = summary.point, len(goal.unknowns.entries)
    varied = summary.study.problem.model.layout.subset(summary.study.problem.varied)
    more = {"stderr": np.full(count, np.nan), "undetermined": np.zeros((0, count))}
    findings, determined = [], 0
    if ending.slopes and count <= MOST_UNKNOWNS:
        posterior = posterior_of(goal, ending.point, ending.slopes)
        more = {
            "stderr": np.sqrt(posterior.covariance.diagonal()),
            "covariance": posterior.covariance,
        }
        more["undetermined"] = posterior.undetermined
        determined = posterior.determined
        findings += _undetermined(posterior.undetermined, varied, goal.unknowns.units(point.p))
    else:
        cause = "no slopes were measured" if count <= MOST_UNKNOWNS else "it would be too large"
        findings.append(
            Finding(Kind.SEARCH, f"there is no covariance, as {cause}", subject="covariance")
        )
    misfit = float(rms(goal.data.residual(point.values)))
    is_off = is_implausible(goal, point, determined)
    if is_off:
        findings.append(_mismatch(misfit, ending.reason, summary, goal))
    arrays, about = summary.record(ending, findings)
    for (trial, _), row in zip(summary.search.trials, about["history"], strict=True):
        row["misfit"] = float(rms(goal.data.residual(trial.values))) if trial else np.nan
    for name, own in (("data", goal.data.mean), ("noise", goal.data.deviations)):
        arrays[name] = np.full(len(point.values), np.nan)
        arrays[name][goal.data.entries] = own
    if is_off and about["converged"]:
        about |= {"converged": False, "stopped": "mismatch"}
    return Fit.of(arrays | more, about | {"misfit": misfit})


def _mismatch(misfit: float, reason: str, summary: Summary, goal: Misfit) -> Finding:
    data = goal.data
    gaps = (summary.point.values[data.entries] - data.mean) / data.deviations
    worst = int(abs(gaps).argmax())
    label = summary.outputs.labels()[data.entries[worst]]
    facts = f"the misfit is {misfit:.3g}, and {label} is off by {gaps[worst]:.3g} times its noise"
    if reason == "budget":
        return Finding(Kind.SEARCH, f"the data are not matched yet: {facts}", subject="mismatch")
    message = (
        f"no parameters near these match the data{' and the prior' * bool(goal.priors)}: {facts}. "
        "So the standard errors mean little; check the data, their noise and any bounds, vary more "
        "parameters, or try another start"
    )
    return Finding(Kind.SEARCH, message, subject="mismatch")


def _undetermined(combinations: Array, varied: Layout, units: Array) -> list[Finding]:
    if not len(combinations):
        return []
    labels = varied.labels()
    spelled = []
    for row in combinations[:NAMED]:
        shares = abs(row / units) / abs(row / units).max()
        order = [i for i in np.argsort(-shares) if shares[i] > 0.03]
        terms = [f"{labels[i]} {row[i] / row[order[0]]:+.2g}" for i in order[:NAMED]]
        spelled.append(f"({', '.join(terms)}{', …' * (len(order) > NAMED)})")
    message = (
        f"the data do not determine {len(combinations)} of the {varied.size} combinations of the "
        f"parameters: they hardly see a move of {' or '.join(spelled)}. `undetermined` has them "
        "all; they rest on the prior or the start, so add data or fix a parameter"
    )
    return [Finding(Kind.SEARCH, message, subject="undetermined")]


def minimum_of(
    summary: Summary,
    objective: str,
    ending: Ending,
    first: tuple[float, float],
    last: tuple[float, float],
) -> Minimum:
    """`first` and `last` are the fresh costs at the search's two ends, with their errors."""
    fall, error = first[0] - last[0], float(np.hypot(first[1], last[1]))
    findings = []
    if np.array_equal(summary.point.p, summary.study.problem.dynamics.parameters):
        message = (
            f"fresh simulation confirms no decrease of {objective} (it gives "
            f"{measured(fall, error)}), so these are the starting parameters"
        )
        findings.append(Finding(Kind.SEARCH, message, subject="unconfirmed"))
        fall = 0.0
    arrays, about = summary.record(ending, findings)
    return Minimum.of(
        arrays, about | {"objective": objective, "decrease": fall, "decrease_stderr": error}
    )
