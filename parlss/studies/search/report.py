"""From a finished search to what its user gets, with the warnings that it calls for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays, rms
from parlss.core.findings import Finding, Kind, messages
from parlss.core.layout import Layout
from parlss.core.text import measured
from parlss.results.optimum import Fit, Minimum
from parlss.results.report import jsonable
from parlss.runs.runner import Runner, of_drift
from parlss.studies.outcome import versions
from parlss.studies.search.goals import Misfit
from parlss.studies.search.loop import Search
from parlss.studies.search.posterior import MOST_UNKNOWNS, is_implausible, posterior_of
from parlss.studies.study import Study
from parlss.survey.problem import describe_problem

NAMED = 3  # undetermined combinations that a warning spells out, and entries in each


@dataclass(frozen=True)
class Summary:
    study: Study
    outputs: Layout
    search: Search  # its centre is the answer, measured afresh
    runner: Runner
    reason: str  # why it ended
    findings: list[Finding]
    of_runs: list[Finding]
    tangent_steps: int
    is_blank: Array  # for each output, whether it has been NaN

    @property
    def drifting(self) -> str:
        """Names a variable that had not settled in the runs at the answer, if there is one."""
        entries = reversed(self.runner.ledger.entries)
        return next(x.drifting for x in entries if (x.parameters == self.search.centre.p).all())

    def record(self, findings: list[Finding]) -> tuple[Arrays, dict[str, Any]]:
        """Collective. Give the arrays and the JSON values that a fit and a minimum share."""
        problem = self.study.problem
        dt = problem.timing.dt
        layout = problem.model.layout
        point = self.search.centre
        history = [dict(row) for _, row in self.search.history]
        for row in history:
            row["simulated"] = row.pop("steps") * dt
            row["params"] = jsonable(layout.for_user(row["params"]))
        options = problem.options
        limits = {name: getattr(options, name) for name in ("tolerance", "runs", "checkpoint")}
        limits["budget"] = options.budget if np.isfinite(options.budget) else None
        reason = "unsettled" if self.drifting and self.reason == "tolerance" else self.reason
        about = {
            "converged": reason == "tolerance",
            "stopped": reason,
            "history": history,
            "at_bounds": self.at_bounds(),
            "warnings": messages(self.findings + _of_ending(self) + findings + self.of_runs),
            "ranks": self.study.ranks,
            "seconds": self.study.seconds()["total"],
            "simulated": {
                "plain": self.runner.ledger.work * dt,
                "tangent": self.tangent_steps * dt,
            },
            "options": describe_problem(problem) | limits | {"dt": dt / 2**self.runner.halvings},
            "versions": versions("none"),
            "layouts": {"params": [layout.shapes, layout.plans], "mean": [self.outputs.shapes, {}]},
        }
        errors = np.linalg.norm(point.chained(self.search.step_error.T), axis=1)
        arrays = {
            "params": point.p,
            "mean": np.where(self.is_blank, np.nan, point.values),
            "mean_stderr": np.where(self.is_blank, np.nan, np.hypot(point.errors, errors)),
        }
        runs = self.runner.ledger.table(dt)
        for name in ("mean", "stderr"):
            runs[name][:, self.is_blank[: len(point.means)]] = np.nan
        return arrays | {f"runs/{name}": x for name, x in runs.items()}, about

    def at_bounds(self) -> list[str]:
        """List the entries that a bound holds."""
        problem = self.study.problem
        local = self.search.near.latest
        if not local:
            return []
        is_free = problem.bounds[0] < problem.bounds[1]
        is_held = is_free & self.search.near.held(replace(local, point=self.search.centre))
        labels = problem.model.layout.subset(problem.varied).labels()
        return [labels[i] for i in np.flatnonzero(is_held)]


def _of_ending(summary: Summary) -> list[Finding]:
    search = summary.search
    options = summary.study.options
    said = []
    if summary.reason in ("budget", "runs"):
        spent = f"the budget of {options.budget:g} s"
        spent = spent if summary.reason == "budget" else f"the {options.runs} runs"
        said.append(
            f"{spent} ran out before the search met its tolerance; give a larger "
            f"--{summary.reason}, with the same --checkpoint or these parameters as its start"
        )
    elif summary.reason == "stalled":
        cause = search.obstacle or "the cost does not fall as its slopes say, as where it is rough"
        said.append(
            f"the search stalled, as just beyond these parameters {cause}; try another start"
        )
    if summary.is_blank.any():
        first = summary.outputs.labels()[summary.is_blank.argmax()]
        said.append(
            f"{summary.is_blank.sum()} outputs that the search does not need are not finite, the "
            f"first being {first}, so their means are given as NaN"
        )
    start = search.history[0][0]
    if start and start.is_moving and not search.centre.is_moving:
        said.append("the model comes to rest at these parameters, which it did not at the start")
    elif search.near.left_out:
        said.append(
            f"the motion dies out close to these parameters: {search.near.left_out} of the last "
            "runs came to rest and were left out, so the slopes are those of the others"
        )
    if held := summary.at_bounds():
        more = f" and {len(held) - NAMED} more" if len(held) > NAMED else ""
        said.append(f"a bound holds {', '.join(held[:NAMED])}{more}; the cost falls beyond it")
    if search.near.latest and search.near.latest.route == "combined":
        said.append(
            f"runs checked the slopes along only {len(search.near.latest.duals)} directions; in "
            "the others they are shadowing's, which are biased in chaos"
        )
    findings = [Finding(Kind.SEARCH, message, subject=message) for message in said]
    return findings + ([of_drift(summary.drifting, summary.runner, [])] if summary.drifting else [])


def fit_of(summary: Summary, goal: Misfit) -> Fit:
    search = summary.search
    point = search.centre
    count = len(goal.unknowns.entries)
    varied = summary.study.problem.model.layout.subset(summary.study.problem.varied)
    more = {"stderr": np.full(count, np.nan), "undetermined": np.zeros((0, count))}
    findings = []
    determined = 0
    if search.near.latest and count <= MOST_UNKNOWNS:
        unresolved = search.step_error
        if np.isfinite(summary.runner.lengths.last):  # all the runs share a record's noise
            unresolved = np.vstack([unresolved, point.noise])
        posterior = posterior_of(goal, search.near.latest, unresolved)
        more["stderr"] = np.sqrt(posterior.covariance.diagonal())
        more["covariance"] = posterior.covariance
        more["undetermined"] = posterior.undetermined
        determined = posterior.determined
        findings += _undetermined(posterior.undetermined, varied, search.near.latest.units)
    else:
        cause = "no slopes were measured" if count <= MOST_UNKNOWNS else "it would be too large"
        message = f"there is no covariance, as {cause}"
        findings.append(Finding(Kind.SEARCH, message, subject="covariance"))
    misfit = float(rms(goal.data.residual(point.values)))
    is_off = is_implausible(goal, point, determined)
    if is_off:
        findings.append(_mismatch(misfit, summary, goal))
    arrays, about = summary.record(findings)
    for (trial, _), row in zip(search.history, about["history"], strict=True):
        row["misfit"] = float(rms(goal.data.residual(trial.values))) if trial else np.nan
    for name, own in (("data", goal.data.mean), ("noise", goal.data.deviations)):
        arrays[name] = np.full(len(point.values), np.nan)
        arrays[name][goal.data.entries] = own
    if is_off and about["converged"]:
        about |= {"converged": False, "stopped": "mismatch"}
    return Fit.of(arrays | more, about | {"misfit": misfit})


def _mismatch(misfit: float, summary: Summary, goal: Misfit) -> Finding:
    data = goal.data
    gaps = (summary.search.centre.values[data.entries] - data.mean) / data.deviations
    worst = int(abs(gaps).argmax())
    label = summary.outputs.labels()[data.entries[worst]]
    facts = f"the misfit is {misfit:.3g}, and {label} is off by {gaps[worst]:.3g} times its noise"
    if summary.reason in ("budget", "runs"):
        return Finding(Kind.SEARCH, f"the data are not matched yet: {facts}", subject="mismatch")
    unmatched = "the data and the prior" if goal.priors else "the data"
    message = (
        f"no parameters near these match {unmatched}: {facts}. So the standard errors mean little; "
        "check the data, their noise and any bounds, vary more parameters, or try another start"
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
        if len(order) > NAMED:
            terms.append("…")
        spelled.append(f"({', '.join(terms)})")
    message = (
        f"the data do not determine {len(combinations)} of the {varied.size} combinations of the "
        f"parameters: they hardly see a move of {' or '.join(spelled)}. `undetermined` has them "
        "all; they rest on the prior or the start, so add data or fix a parameter"
    )
    return [Finding(Kind.SEARCH, message, subject="undetermined")]


def minimum_of(summary: Summary, objective: str, fall: float, error: float) -> Minimum:
    """`fall` is that from the start to the search's end in fresh runs, and `error` is its error."""
    findings = []
    if np.array_equal(summary.search.centre.p, summary.study.problem.dynamics.parameters):
        message = (
            f"fresh simulation confirms no decrease of {objective} (it gives "
            f"{measured(fall, error)}), so these are the starting parameters"
        )
        findings.append(Finding(Kind.SEARCH, message, subject="unconfirmed"))
        fall = 0.0
    arrays, about = summary.record(findings)
    about |= {"objective": objective, "decrease": fall, "decrease_stderr": error}
    return Minimum.of(arrays, about)
