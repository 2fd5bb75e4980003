"""Opens a run's checkpoint, once it is sure that the work in it is of this run and this model.

The settings must be equal. A model is first known by its hash, but a hash can err both ways. It
misses what a black box reads from globals and files, and it changes when a new release traces the
same model otherwise. In both cases some of the stored work is computed again, and that decides.
"""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runtime import checkpoint
from parlss.runtime.checkpoint import CheckpointStore, Manifest
from parlss.runtime.record import broadcast_record
from parlss.runtime.space import Space
from parlss.runtime.team import Team
from parlss.studies.checkpoints import witness
from parlss.studies.checkpoints.witness import Match
from parlss.survey.problem import Problem
from parlss.version import __version__

MODEL_HASH = "the model's hash"


@dataclass(frozen=True)
class Checkpoint:
    """Names a directory whose work is known to be of this run."""

    directory: str
    run: dict[str, Any]  # the settings and hashes that seal its files
    space: Space
    findings: list[Finding] = field(default_factory=list)

    def store(self, name: int | str) -> CheckpointStore:
        """Give the files of a trajectory, by its number, or of other work, by its name."""
        return CheckpointStore(self.directory, self.run, name, self.space)

    def trajectories(self) -> list[int]:
        """List the trajectories that have stored work.

        This is collective over the state's ranks.
        """
        found = {"numbers": checkpoint.trajectories_in(self.directory)}
        return broadcast_record(self.space, found)["numbers"]


# An audit is collective. It computes some of the stored derivatives again, given how the states
# matched.
Audit = Callable[[Checkpoint, Match | None], Match]


def with_stored_timing(problem: Problem, team: Team) -> Problem:
    """Collective. A step, time or spin-up that parlss chose stays as the checkpoint has it.

    Another release may choose otherwise, for example because it can trace the model.
    """
    directory = problem.options.checkpoint
    timing = problem.timing
    if not directory or not timing.chosen:
        return problem
    with team.together(alarm=False):
        manifest = checkpoint.read_manifest(directory) if team.is_first else None
    run = broadcast_record(team, manifest.run if manifest else {})
    if not run:
        return problem
    options = problem.options
    model = problem.model
    lengths: dict[str, Any] = {
        "dt": timing.dt,
        "time": options.time or model.time,
        "spinup": model.spinup if options.spinup is None else options.spinup,
    }
    lengths |= {name: run[name] for name in timing.chosen}
    dt, time, spinup = lengths.values()
    spinup = round(spinup / dt)
    timing = replace(timing, dt=dt, steps=round(time / dt), spinup=spinup, start=spinup * dt)
    dynamics = problem.dynamics.replace(dt=dt, start=timing.start)
    return replace(problem, timing=timing, dynamics=dynamics)


def open_checkpoint(
    problem: Problem, settings: dict[str, Any], team: Team, audit: Audit | None = None
) -> Checkpoint | None:
    """Collective. Open the checkpoint that the options name, if they name one."""
    if not problem.options.checkpoint:
        return None
    with team.together(alarm=False):
        run = _run_of(problem, settings) if team.is_first else {}
    run = broadcast_record(team, run)
    return _open(problem.options.checkpoint, problem, run, team, audit)


def _open(
    directory: str, problem: Problem, run: dict[str, Any], team: Team, audit: Audit | None
) -> Checkpoint:
    with team.together(alarm=False):
        manifest = checkpoint.read_manifest(directory) if team.is_first else None
    record = broadcast_record(team, manifest or {})
    manifest = Manifest(**record) if record else Manifest(run, _hashed_by(problem))
    checkpoint.require_same_run(directory, manifest.run | {MODEL_HASH: run[MODEL_HASH]}, run)
    opened = Checkpoint(directory, manifest.run, team.space)
    match = Match.SAME
    if team.space.any(bool(record)):
        match = _recognise(opened, manifest, problem, run[MODEL_HASH], team, audit)
    if match is Match.OTHER:
        checkpoint.require_same_run(directory, manifest.run, run | {MODEL_HASH: None})
    if match is Match.UNKNOWN:
        folder = os.path.join(directory, f"anew-{run[MODEL_HASH][:8]}")
        message = (
            f"another release wrote the checkpoint in {directory}, and its work does not show "
            f"whether it is of this model, so it was left as it is, and done again in {folder}"
        )
        anew = _open(folder, problem, run, team, audit)
        return replace(anew, findings=[Finding(Kind.UNRECOGNISED, message)])
    with team.together(alarm=False):
        if team.is_first:
            _sign(opened, manifest, problem, run[MODEL_HASH])
    return opened


def _recognise(
    opened: Checkpoint,
    manifest: Manifest,
    problem: Problem,
    model_hash: str,
    team: Team,
    audit: Audit | None,
) -> Match:
    """Collective. Decide whether the stored work is of this model."""
    is_known = not team.space.any(
        model_hash not in (manifest.run[MODEL_HASH], *manifest.recognised)
    )
    if is_known and problem.dynamics.traits.is_transparent:
        return Match.SAME
    found = {}
    with team.together(alarm=False):
        if team.is_first:
            found = _evidence(opened, manifest, problem, is_known)
    found = broadcast_record(team, found)
    states = found["states"] and Match(found["states"])
    if states is Match.OTHER or found["is_settled"]:
        return states or Match.UNKNOWN
    return audit(opened, states) if audit else Match.UNKNOWN


def _evidence(
    opened: Checkpoint, manifest: Manifest, problem: Problem, is_known: bool
) -> dict[str, Any]:
    """Find out how the stored states match, and whether that settles it without the derivatives."""
    dynamics = problem.dynamics
    stored_hash = manifest.run[MODEL_HASH]
    if not is_known and dynamics.plain:  # it may have run in Python then
        plain = dynamics.plain.replace(dt=dynamics.dt, start=dynamics.start)
        is_known = stored_hash == _model_hash(plain, problem.model.u0)
    if not is_known and manifest.hashed_by == _hashed_by(problem):
        return {"states": Match.OTHER.value, "is_settled": True}
    has_witness = witness.of_model(opened.store("model"), problem)
    stores = [opened.store(index) for index in opened.trajectories()]
    stores += [opened.store("differences"), opened.store("search")]
    states = witness.of_stored_states(stores, problem)
    if Match.OTHER in (has_witness, states):
        return {"states": Match.OTHER.value, "is_settled": True}
    if is_known or has_witness is Match.SAME:
        return {"states": Match.SAME.value, "is_settled": True}
    # That fingerprint left out the constants, which the states show.
    earlier = f"{dynamics.steps.earlier_fingerprint()}{dynamics.outputs.fingerprint()}"
    is_settled = states is Match.SAME and stored_hash == _digest(earlier)
    return {"states": states and states.value, "is_settled": is_settled}


def _sign(opened: Checkpoint, manifest: Manifest, problem: Problem, model_hash: str) -> None:
    """Bring the manifest up to date, and leave a witness of the model for later runs."""
    # Format 1 took a function of t for a forced system, even if it ignored t.
    if manifest.version == 1 and problem.dynamics.dilates and problem.model.takes_time:
        checkpoint.keep_only_states(opened.directory)
    recognised = {*manifest.recognised, model_hash} - {manifest.run[MODEL_HASH]}
    checkpoint.write_manifest(opened.directory, replace(manifest, recognised=sorted(recognised)))
    witness.keep_of_model(opened.store("model"), problem)


def _run_of(problem: Problem, settings: dict[str, Any]) -> dict[str, Any]:
    """Give all that decides the run's answer, as JSON values."""
    u0 = problem.model.u0
    run = {name: x for name, x in settings.items() if name not in ("chosen", "params")}
    if run["response"] == "shadowing":  # the only one in format 1
        del run["response"]
    if problem.options.space_ranks > 1:
        run["space_ranks"] = problem.options.space_ranks
    run |= {f"parameter {name}": value for name, value in settings["params"].items()}
    run[MODEL_HASH] = _model_hash(problem.dynamics, u0)
    run["u0's hash"] = hashlib.sha256(u0.astype("<f8").tobytes()).hexdigest()
    run["the trajectory's hash"] = problem.source and problem.source.fingerprint()
    return run


def _hashed_by(problem: Problem) -> str:
    """Name the releases that hash this model.

    Under the same ones, hashes differ only if models do.
    """
    release = f"parlss {__version__}"
    if getattr(problem.model, "backend", None) != "jax":
        return release
    import jax

    return f"{release}, jax {jax.__version__}"


def _model_hash(dynamics: Dynamics, u0: Any) -> str:
    equations = dynamics.steps.fingerprint() + dynamics.outputs.fingerprint()
    # The source of a model in Python says nothing of the globals or programs that it uses.
    if dynamics.traits.has_state and not dynamics.traits.is_compiled:
        steps = np.hstack(dynamics.advance(u0.reshape(1, -1), np.array([0, 4])))
        equations += " ".join(f"{x:.10g}" for x in steps[0])
    return _digest(equations)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
