"""What identifies a run in its checkpoint, and the records that it finds there, of any format."""

import contextlib
import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from parlss.model.dynamics import Dynamics
from parlss.pilot.survey import PilotResult
from parlss.pipeline.problem import Problem
from parlss.result import is_voiding
from parlss.runtime import checkpoint
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.partition import Grid, portion
from parlss.runtime.record import Record, broadcast_record
from parlss.runtime.team import Team
from parlss.shadowing.workspace import TrajectoryEstimate
from parlss.tracing.code import fingerprint
from parlss.tracing.trace import trace

MODEL_HASH = "the model's hash"
_PILOT_NAMES_OF_FORMAT_1 = {
    "natural": "natural_steps",
    "memory": "correlation_steps",
    "block": "block_steps",
    "legs": "subdomains",
}


def with_stored_timing(problem: Problem, team: Team) -> Problem:
    """Collective. A step that parlss chose stays as it was, whichever release resumes the run."""
    directory = problem.options.checkpoint
    timing = problem.timing
    if not directory or "dt" not in timing.chosen:
        return problem
    with team.together(alarm=False):
        stored = checkpoint.stored_run(directory) if team.is_first else None
    run = broadcast_record(team, stored[0] if stored else {})
    if not run:
        return problem
    dt = run["dt"]
    steps = round((problem.options.time or problem.model.time or run["time"]) / dt)
    spinups = problem.options.spinup, problem.model.spinup, run["spinup"]
    spinup = round(next(x for x in spinups if x is not None) / dt)
    timing = replace(timing, dt=dt, steps=steps, spinup=spinup, start=spinup * dt)
    dynamics = problem.dynamics.replace(dt=dt, start=timing.start)
    return replace(problem, timing=timing, dynamics=dynamics)


def claim_checkpoint(problem: Problem, settings: dict[str, Any], team: Team) -> dict[str, Any]:
    """Collective. The run's identity, once the checkpoint is known to be its own."""
    with team.together(alarm=False):
        identity = _claim(problem, settings) if team.is_first else {}
    return broadcast_record(team, identity)


def _claim(problem: Problem, settings: dict[str, Any]) -> dict[str, Any]:
    directory = problem.options.checkpoint
    u0 = problem.model.u0
    identity = {name: x for name, x in settings.items() if name not in ("chosen", "params")}
    if identity["response"] == "shadowing":  # the only one in format 1
        del identity["response"]
    if problem.options.space_ranks > 1:
        identity["space_ranks"] = problem.options.space_ranks
    identity |= {f"parameter {name}": value for name, value in settings["params"].items()}
    identity[MODEL_HASH] = _model_hash(problem.dynamics, u0)
    identity["u0's hash"] = hashlib.sha256(u0.astype("<f8").tobytes()).hexdigest()
    identity["the trajectory's hash"] = problem.source and problem.source.fingerprint()
    stored, version = checkpoint.stored_run(directory) or (identity, checkpoint.VERSION)
    if stored[MODEL_HASH] != identity[MODEL_HASH] and stored[MODEL_HASH] in _older_hashes(problem):
        identity[MODEL_HASH] = stored[MODEL_HASH]
    # Format 1 took a function of t for a forced system, even if it ignored t.
    if (
        version == 1
        and stored == identity
        and problem.dynamics.dilates
        and problem.model.takes_time
    ):
        checkpoint.keep_only_states(directory)
    checkpoint.claim(directory, identity)
    return identity


def _older_hashes(problem: Problem) -> Iterator[str]:
    """Earlier formats ran more models in Python, and traced some functions in other forms."""
    dynamics = problem.dynamics
    if dynamics.plain and dynamics.subject:
        plain = dynamics.plain.replace(dt=dynamics.dt, start=dynamics.start)
        yield _model_hash(plain, problem.model.u0)
        for forms, thorough in ((2, False), (2, True), (1, False)):
            with contextlib.suppress(Exception):  # then that release did not trace it so either
                earlier = trace(dynamics.subject, thorough, forms)
                yield hashlib.sha256(fingerprint(earlier).encode()).hexdigest()


def _model_hash(dynamics: Dynamics, u0: Any) -> str:
    equations = dynamics.fingerprint()
    if not dynamics.exact:  # its source says nothing of the globals or programs that it uses
        steps = np.hstack(dynamics.advance(u0.reshape(1, -1), np.array([0, 4])))
        equations += " ".join(f"{x:.10g}" for x in steps[0])
    return hashlib.sha256(equations.encode()).hexdigest()


def load_pilot(store: CheckpointStore) -> PilotResult | None:
    record = store.load("plan")
    if record and "warnings" in record:
        record["findings"] = _findings_of_format_1(record.pop("warnings"))
        record = {_PILOT_NAMES_OF_FORMAT_1.get(name, name): x for name, x in record.items()}
    if not record:
        return None
    record.pop("is_borrowed", None)  # of format 2, as is the next
    record = {"limits" if name == "walls" else name: x for name, x in record.items()}
    return PilotResult.from_record(record)


def with_more_ranks(pilot: PilotResult, steps: int, ranks: int, done: list[range]) -> PilotResult:
    """The plan, with the blocks that are still to do cut among any ranks that it had not."""
    if not pilot.subdomains:
        return pilot
    bounds = pilot.bounds(Grid(steps, pilot.block_steps).blocks)
    stops = [piece.stop for piece in done]
    left = [range(max([a, *(x for x in stops if a < x <= b)]), b) for a, b in pairwise(bounds)]
    shares = [1] * len(left)
    for _ in range(ranks - len(left)):
        busiest = max(range(len(left)), key=lambda i: len(left[i]) / shares[i])
        shares[busiest] += len(left[busiest]) > shares[busiest]
    cuts = [
        x[portion(len(x), n, i).start]
        for x, n in zip(left, shares, strict=True)
        for i in range(1, n)
    ]
    return replace(pilot, cuts=np.array([*pilot.cuts, *cuts], dtype=int))


def load_estimate(store: CheckpointStore) -> TrajectoryEstimate | None:
    record = store.load("outcome")
    if record and "warnings" in record:
        record = _estimate_of_format_1(record)
    if record and "by_lag" in record["measured"]:  # format 2 did not measure the late response
        record["measured"].setdefault("late", np.zeros_like(record["measured"]["by_lag"]))
    return TrajectoryEstimate.from_record(record) if record else None


def _estimate_of_format_1(old: Record) -> Record:
    worst = {name: np.array(old[name]) for name in ("gamma", "iterations", "residual")}
    worst |= {"chaotic": np.array(1.0), "precision": np.zeros(len(old["gamma"]))}
    unchecked = np.zeros((*old["mean"].shape, len(old["gamma"])))
    return {
        "measured": {
            "mean": old["mean"],
            "centre": old["centre"][:2],
            "sensitivity": old["sensitivity"],
            "gamma_slope": unchecked,
            "shift": unchecked,
        },
        "worst": worst | {"centre_scale": old["centre"][2]},
        "history": {name: old[name] for name in ("times", "running", "size", "eta", "attractor")},
        "settings": {"block": old["block"], "directions": old["directions"], "ksp": old["method"]},
        "findings": _findings_of_format_1(old["warnings"]),
    }


def _findings_of_format_1(warnings: dict[str, str]) -> list[Record]:
    return [
        {"kind": kind, "message": message, "voids": is_voiding(message)}
        for kind, message in warnings.items()
    ]
