"""Sets brute force beside a result, one parameter at a time."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from parlss.core.arrays import TINY, Array
from parlss.core.table import Table
from parlss.model.dynamics.dynamics import Dynamics
from parlss.results.nested import by_entry
from parlss.results.result import Result, flat
from parlss.results.verification import SIGMAS, TOLERANCE, Check, Verification
from parlss.runs.lengths import Lengths
from parlss.runs.moves import Moves, response
from parlss.runs.point import Difference, slope_at_point
from parlss.runs.runner import of_drift, of_runner, runner_of, settled
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult

# A margin wider than this share of the value would let a typical shadowing bias through.
VAGUE = 0.1
RESOLUTION = 1e-7  # a mean is only known to so many digits, which matters where slopes are zero
# An array is checked along at most MOST_GRADIENTS of its gradients, and OTHER_DIRECTIONS random
# directions.
MOST_GRADIENTS, OTHER_DIRECTIONS = 3, 2
WIDEST_STEP = 0.115  # as a share of the parameter
FIRST_RUNS = {True: 96, False: 32}  # of half the solve's length, by whether the model is compiled
MOST_COST = 4e10  # nominal nanoseconds for all directions: five to ten seconds of one core


@dataclass(frozen=True)
class _Claim:
    """Holds what a result says of one parameter, and the directions in which to check it."""

    value: Array  # (objectives, entries)
    error: Array  # (objectives, entries)
    directions: Array  # (directions, entries), orthonormal
    gradients: int  # the first so many of them come from `value`

    @classmethod
    def of(cls, table: Table, name: str) -> "_Claim":
        value = table.sensitivity[:, table.parameters.slices[name]]
        error = table.stderr[:, table.parameters.slices[name]]
        size = value.shape[1]
        gradients = value[:MOST_GRADIENTS]
        if size <= len(gradients) + OTHER_DIRECTIONS:
            return cls(value, error, np.eye(size), 0)
        others = np.random.default_rng(1).choice([-1.0, 1.0], (OTHER_DIRECTIONS, size))
        Q, R = np.linalg.qr(np.vstack([gradients, others]).T)
        return cls(value, error, (Q * np.copysign(1.0, R.diagonal())).T, len(gradients))

    def along(self) -> tuple[Array, Array]:
        """Give the claimed slopes (objectives, directions), and their errors."""
        slopes = self.value @ self.directions.T
        errors = np.sqrt(self.error**2 @ self.directions.T**2)
        # A noisy gradient points along its own noise, which makes it seem steeper.
        squares = (self.error**2).sum(axis=1, keepdims=True)
        steeper = np.minimum(np.sqrt(squares), squares / np.maximum(abs(slopes), TINY))
        steeper[:, self.gradients :] = 0.0
        return slopes, np.hypot(errors, steeper)


def compare(
    study: Study, result: Result, given: dict[str, float], time: float | None
) -> Verification:
    """Collective. Check a result by brute force, with any steps that the user has `given`."""
    problem = study.problem
    loop = study.loop()
    table = flat(result)
    layout = problem.model.layout
    claims = {name: _Claim.of(table, name) for name in problem.varied}
    count = sum(len(claim.directions) for claim in claims.values())
    pilot = study.survey(loop)
    dynamics = pilot.apply(problem.dynamics)
    with loop.team.together():
        steps = {x: given.get(x) or _step_of(dynamics, pilot, layout.at(x)) for x in claims}
    work = FIRST_RUNS[dynamics.traits.is_compiled] * (problem.timing.steps // 2)
    most_work = MOST_COST / dynamics.cost.nanoseconds / count
    if time:
        work = most_work = round(2 * time / dynamics.dt)
    shortest = min(problem.timing.steps // 2, work // FIRST_RUNS[dynamics.traits.is_compiled])
    lengths = Lengths(problem.timing.spinup, shortest, pilot.is_chaotic)
    runner = runner_of(problem, lengths, loop, pilot, study.budget)
    runner.lengths = replace(runner.lengths, most_runs=np.inf)
    tables: dict[str, dict[str, Any]] = {}
    checks: list[Check] = []
    for name, claim in claims.items():
        found = []
        for direction in claim.directions:
            moves = Moves(name, layout.at(name), direction)
            step = steps[name] / abs(direction).max()
            request = runner, moves, step, name in given, work, most_work
            found.append(settled(partial(slope_at_point, *request)))
        own = _checks(table, name, claim, found)
        checks += [check for row in own for check in row]
        for key, array in _by_entry(claim, own, found).items():
            tables.setdefault(key, {})[name] = array
    findings = of_runner(runner)
    if drifting := next(filter(None, (runner.drifting(layout.at(x)) for x in claims)), ""):
        findings.append(of_drift(drifting, runner, []))
    result = replace(
        result, warnings=result.warnings + [f"in brute force, {x.message}" for x in findings]
    )
    if not all(x.all() for x in tables["conclusive"].values()):
        vague = (
            "some errors are too large beside their values for agreement to mean much; unless "
            "those values are zero, use a longer --brute-time and --time, or a larger --step"
        )
        result = replace(result, warnings=[*result.warnings, vague])
    return Verification(result, checks=checks, **_by_name(tables, table))


def _step_of(dynamics: Dynamics, pilot: PilotResult, at: slice) -> float:
    """Choose a share of the parameter, or less if that would move the state very far."""
    dp = np.zeros(len(dynamics.parameters))
    dp[at] = 1.0
    moved = response(dynamics, pilot, dp)
    size = abs(dynamics.parameters[at]).max()
    if size:
        return min(WIDEST_STEP * size, 8 / max(moved, TINY))
    return 1 / moved if moved else WIDEST_STEP


def _checks(table: Table, name: str, claim: _Claim, found: list[Difference]) -> list[list[Check]]:
    """Compare each objective's slope with brute force, in each direction."""
    slopes, errors = claim.along()
    shape = table.parameters.shapes[name]
    labels = [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]
    if claim.gradients:
        labels = [f"{name} along the gradient of {j}" for j in table.labels[: claim.gradients]]
        labels += [f"{name} along another direction"] * OTHER_DIRECTIONS
    rows: list[list[Check]] = []
    for j, (objective, mean) in enumerate(zip(table.labels, table.mean, strict=True)):
        rows.append([])
        for k, brute in enumerate(found):
            size = max(abs(slopes[j, k]), abs(brute.value[j]))
            resolution = RESOLUTION * abs(mean) / brute.step
            noise = SIGMAS * np.hypot(np.nan_to_num(errors[j, k]), brute.error[j])
            agrees = abs(slopes[j, k] - brute.value[j]) <= noise + TOLERANCE * size + resolution
            check = Check(
                objective=objective,
                parameter=name,
                label=labels[k],
                sensitivity=float(slopes[j, k]),
                stderr=float(errors[j, k]),
                brute_force=float(brute.value[j]),
                brute_force_stderr=float(brute.error[j]),
                step=brute.step,
                agrees=bool(agrees),
                conclusive=bool(not agrees or noise <= VAGUE * size + resolution),
                rough=bool(brute.rough[j]),
            )
            rows[j].append(check)
    return rows


def _by_entry(
    claim: _Claim, checks: list[list[Check]], found: list[Difference]
) -> dict[str, Array]:
    """Give the outcome in arrays (objectives, entries), or (entries,) for the step and the time."""
    names = ("brute_force", "brute_force_stderr", "agrees", "conclusive", "rough")
    tables = {key: np.array([[getattr(x, key) for x in row] for row in checks]) for key in names}
    largest_entries = abs(claim.directions).max(axis=1)
    tables["brute_force_step"] = np.array([x.step for x in found]) * largest_entries
    tables["brute_force_time"] = np.array([x.time for x in found])
    if not claim.gradients:
        return tables
    # The gradient's part along the directions. The others' slopes show what is left of each entry.
    slopes = tables["brute_force"]
    left = np.mean(slopes[:, claim.gradients :] ** 2, axis=1, keepdims=True)
    tables["brute_force"] = slopes @ claim.directions
    tables["brute_force_stderr"] = np.sqrt(
        tables["brute_force_stderr"] ** 2 @ claim.directions**2 + left
    )
    tables["agrees"] = tables["agrees"].all(axis=1, keepdims=True)
    tables["conclusive"] = tables["conclusive"][:, : claim.gradients].any(axis=1, keepdims=True)
    tables["rough"] = tables["rough"].any(axis=1, keepdims=True)
    for key in ("brute_force_step", "brute_force_time"):
        tables[key] = tables[key][:1]
    size = claim.value.shape[1]
    return {key: np.broadcast_to(x, (*x.shape[:-1], size)) for key, x in tables.items()}


def _by_name(tables: dict[str, dict[str, Array]], like: Table) -> dict[str, Any]:
    """Give the attributes of a `Verification`, in the shapes that the user wrote."""
    named: dict[str, Any] = {}
    for key, parts in tables.items():
        array = np.concatenate(list(parts.values()), axis=-1)
        if array.ndim == 2:
            named[key] = by_entry(array, like.objectives, like.parameters)
        else:
            named[key] = like.parameters.split(array)
    return named
