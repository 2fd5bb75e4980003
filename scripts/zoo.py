"""Runs published systems with no step given, and counts right, flagged and silently wrong answers.

    .venv/bin/python scripts/zoo.py [--full] [NAME…]

Each system gets two more parameters whose effect is known: one shifts the watched variable, and
one rescales time. Each runs with two seeds, whose answers for its own parameter must agree.
With --full it asks for the full response, and only `complete` and `exact` count as trusted.
"""

import sys
import warnings
from collections import Counter
from typing import Any

import numpy as np
from zoo_systems import SYSTEMS, System

import parlss
from parlss.core.text import measured

EXACT = {"shift": 1.0, "speed": 0.0}
TOLERANCE, SIGMAS = 0.01, 4.0  # an answer is wrong if it misses by both


def model_of(system: System) -> parlss.Model:
    unit = np.eye(len(system.u0))[system.watched]

    def flow(u: Any, p: Any) -> Any:
        return p.speed * np.array(system.f(u - p.shift * unit, p.a))

    def forced(u: Any, p: Any, t: Any) -> Any:
        return system.f(u - p.shift * unit, p.a, t)

    def mapped(u: Any, p: Any) -> Any:
        return np.array(system.f(u - p.shift * unit, p.a)) + p.shift * unit

    f: Any = {"flow": flow, "forced": forced, "map": mapped}[system.kind]
    params = {"a": system.a, "shift": 0.0} | ({"speed": 1.0} if f is flow else {})
    objectives = {"J": lambda u, p: u[system.watched]}
    return parlss.Model(f, system.u0, params, objectives, discrete=f is mapped, name=system.name)


def is_trusted(result: parlss.Result, name: str) -> bool:
    doubted = ("unreliable", "partial") if result.unstable else ("unreliable",)
    return result.trust["J"][name] not in doubted


def judge(result: parlss.Result) -> list[str]:
    """For each known answer: right, flagged though right, flagged, or silently wrong."""
    outcomes = []
    # A change of pace is measured against the mean that it could have moved.
    sizes = {
        "shift": 1.0,
        "speed": min(1.0, max(abs(result.mean["J"]), result.u.std(axis=0).min())),
    }
    for name in EXACT.keys() & result.sensitivity["J"].keys():
        miss = abs(result.sensitivity["J"][name] - EXACT[name])
        is_right = miss <= TOLERANCE * sizes[name] or miss <= SIGMAS * result.stderr["J"][name]
        if not is_trusted(result, name):
            outcomes.append("flagged though right" if is_right else "flagged")
        else:
            outcomes.append("right" if is_right else "silently wrong")
    return outcomes


def compare(first: parlss.Result, second: parlss.Result) -> list[str]:
    """For each derivative that both seeds trust, on one attractor: whether they agree."""
    apart = abs(first.mean["J"] - second.mean["J"])
    if apart > 10 * np.hypot(first.mean_stderr["J"], second.mean_stderr["J"]) + 1e-6:
        return []
    outcomes = []
    for name, value in first.sensitivity["J"].items():
        if is_trusted(first, name) and is_trusted(second, name):
            margin = SIGMAS * np.hypot(first.stderr["J"][name], second.stderr["J"][name])
            agree = abs(value - second.sensitivity["J"][name]) <= margin + 1e-9
            outcomes.append("seeds agree" if agree else "seeds differ")
    return outcomes


def visit(system: System, seeds: tuple[int, int] = (0, 1), **options: Any) -> tuple[list[str], str]:
    """The outcomes, and a line about the system."""
    try:
        results = [parlss.sensitivity(model_of(system), seed=seed, **options) for seed in seeds]
    except parlss.ParlssError as error:
        return ["refused"], str(error)
    outcomes = [*judge(results[0]), *judge(results[1]), *compare(*results)]
    slopes = [measured(r.sensitivity["J"]["a"], r.stderr["J"]["a"]) for r in results]
    verdicts = "/".join(dict.fromkeys(r.trust["J"]["a"] for r in results))
    return outcomes, f"dt {results[0].options['dt']:<7g}{slopes[0]:23} {slopes[1]:23} {verdicts}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    counts: Counter[str] = Counter()
    names = [word for word in sys.argv[1:] if word != "--full"]
    full = {"response": "full", "trajectories": 6} if "--full" in sys.argv else {}
    for each in (x for x in SYSTEMS if x.name in names or not names):
        found, line = visit(each, **full)
        counts.update(found)
        remarks = ", ".join(sorted(set(found) - {"right", "seeds agree"}))
        print(f"{each.field:10}{each.name:25}{line}  {remarks}", flush=True)
    for outcome in ("right", "flagged", "flagged though right", "silently wrong", "refused"):
        print(f"{counts[outcome]:4} {outcome}")
    pairs = counts["seeds differ"] + counts["seeds agree"]
    print(f"{counts['seeds differ']:4} of {pairs} pairs of seeds differ")
