"""What identifies a run in its checkpoint, and the records that it finds there, of any format."""

import hashlib
from typing import Any

import numpy as np

from parlss.estimators.base import TrajectoryEstimate
from parlss.model.dynamics import Dynamics
from parlss.pipeline.problem import Problem
from parlss.result import is_voiding
from parlss.runtime import checkpoint
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.record import Record
from parlss.runtime.team import Team
from parlss.trajectory.pilot import PilotResult

_PILOT_NAMES_OF_FORMAT_1 = {
    "natural": "natural_steps",
    "memory": "correlation_steps",
    "block": "block_steps",
    "legs": "subdomains",
}


def claim_checkpoint(problem: Problem, settings: dict[str, Any], team: Team) -> dict[str, Any]:
    """Collective. The run's identity, once the checkpoint is known to be its own."""
    with team.together(alarm=False):
        u0 = problem.model.u0
        identity = {name: x for name, x in settings.items() if name not in ("chosen", "params")}
        identity |= {f"parameter {name}": value for name, value in settings["params"].items()}
        identity["the model's hash"] = _model_hash(problem.dynamics, u0)
        identity["u0's hash"] = hashlib.sha256(u0.astype("<f8").tobytes()).hexdigest()
        identity["the trajectory's hash"] = problem.source and problem.source.fingerprint()
        if team.is_first:
            checkpoint.claim(problem.options.checkpoint, identity)
    return identity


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
    return PilotResult.from_record(record) if record else None


def load_estimate(store: CheckpointStore) -> TrajectoryEstimate | None:
    record = store.load("outcome")
    if record and "warnings" in record:
        record = _estimate_of_format_1(record)
    return TrajectoryEstimate.from_record(record) if record else None


def _estimate_of_format_1(old: Record) -> Record:
    worst = {name: np.array(old[name]) for name in ("gamma", "iterations", "residual")}
    worst |= {"chaotic": np.array(1.0), "precision": np.array(0.0)}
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
