"""Reads a trajectory's plan and estimate from a checkpoint, in whichever format they are."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from parlss.core.findings import is_voiding
from parlss.core.grid import Grid, portion
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.record import Record
from parlss.shadowing.workspace import TrajectoryEstimate
from parlss.survey.plan import PilotResult

_PILOT_NAMES_OF_FORMAT_1 = {
    "natural": "natural_steps",
    "memory": "correlation_steps",
    "block": "block_steps",
    "legs": "subdomains",
}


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
    """Cut the blocks that are still to do among any ranks that the stored plan did not have."""
    if not pilot.subdomains:
        return pilot
    bounds = pilot.bounds(Grid(steps, pilot.block_steps).blocks)
    stops = [piece.stop for piece in done]
    left = []  # the blocks of each subdomain that are still to do
    for start, stop in pairwise(bounds):
        reached = max((x for x in stops if start < x <= stop), default=start)
        left.append(range(reached, stop))
    shares = [1] * len(left)
    for _ in range(ranks - len(left)):
        busiest = max(range(len(left)), key=lambda i: len(left[i]) / shares[i])
        if len(left[busiest]) > shares[busiest]:  # it has a block for one more rank
            shares[busiest] += 1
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
