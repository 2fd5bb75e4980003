"""Looks in the survey's sample for reasons why shadowing cannot work on a model."""

from collections.abc import Sequence

import numpy as np

from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.velocity import velocity
from parlss.model.trajectory.integrate import orbit, step_error
from parlss.model.trajectory.jumps import jumping
from parlss.survey import noisy_step
from parlss.survey.record import PilotSample
from parlss.survey.step_size import means_agree, record

# RK4 may err by this share of the state's scale, while the state moves by that scale
RK4_ERROR = 2e-3
FLOW_ERROR = 0.05  # a stepper's tangent may miss its velocity by this share, across one block
# The most variables whose volume is checked, as that carries every direction.
LARGEST_FOR_VOLUME = 200
# To see whether means depend on the start, OTHER_STARTS runs are made, each SURVEYS surveys long.
OTHER_STARTS, SURVEYS = 4, 4
# The logarithm of a volume must change by CLEAR_CHANGE to end the check early. Otherwise its peaks
# must fall by FALLING_PEAKS.
CLEAR_CHANGE, FALLING_PEAKS = 10.0, 0.5


def step_size(dynamics: Dynamics, sample: PilotSample, block: int) -> list[Finding]:
    """Warn if RK4's step is too large, or if a stepper does not behave as a smooth flow."""
    if dynamics.traits.is_noisy:
        return noisy_step.findings(dynamics, sample.states, sample.edges)
    if np.isinf(sample.motion_steps):
        return []
    if dynamics.traits.has_field:
        error = sample.motion_steps * step_error(
            dynamics, sample.states[::8], sample.edges[::8], sample.scale
        )
        if error > RK4_ERROR:
            better = dynamics.dt * min(0.5, (RK4_ERROR / 10 / error) ** 0.25)
            message = (
                f"the step {dynamics.dt:g} is too large for RK4, which errs by {error:.0e} of the "
                f"motion; try --dt {better:.1g}"
            )
            return [Finding(Kind.STEP, message, voids=True)]
    elif dynamics.dilates:
        # A flow carries its own velocity along. A map, or a hidden clock, does not.
        u = sample.states[:1]
        edges = np.array([0, block])
        known = dynamics.advance(u, edges)
        f = velocity(dynamics, np.vstack([u, known[0]]))[0]
        dp = np.zeros((len(dynamics.parameters), 0))
        carried = dynamics.propagate(u, edges, f[:1].T, dp, known)[0][0, :, 0]
        rms = dynamics.space.rms
        error = rms((carried - f[1]) / sample.scale) / rms(f / sample.scale)
        if error > FLOW_ERROR:
            message = (
                f"the stepper departs from a smooth autonomous flow by {error:.0%}; use a smaller "
                "step, keep all that it remembers in u, pass discrete=True for a map, or take t as "
                "a fourth argument"
            )
            return [Finding(Kind.STEP, message, voids=True)]
    return []


def attractor(dynamics: Dynamics, sample: PilotSample, block: int, steps: int) -> list[Finding]:
    """Warn if volumes in state space do not shrink, as they must near an attractor."""
    m = dynamics.size
    if m > LARGEST_FOR_VOLUME or (m == 1 and dynamics.traits.has_field) or dynamics.space.size > 1:
        return []
    dp = np.zeros((len(dynamics.parameters), 0))
    u = sample.states[0]
    may_fold = not dynamics.traits.has_field
    volumes = [0.0]
    step = 0
    length = 1 if m > 8 else block
    while step < min(max(steps // 2, 64), 400 * block):
        edges = np.array([step, step + length])
        end, means = orbit(dynamics, u, edges)
        flow = dynamics.propagate(u[None], edges, np.diag(dynamics.scale), dp, (end, means))[0][0]
        volumes.append(volumes[-1] + np.linalg.slogdet(flow / dynamics.scale[:, None])[1])
        u = end[0]
        step = step + length
        length = min(4 * length, block)
        # A map that folds, such as the logistic one, has an attractor though it expands.
        if volumes[-1] < -CLEAR_CHANGE or (may_fold and volumes[-1] > CLEAR_CHANGE):
            return []
    # Volumes may breathe along an orbit, so it is their peaks that must fall.
    third = 1 + len(volumes) // 3
    if max(volumes[-third:]) < max(volumes[:third]) - FALLING_PEAKS:
        return []
    # Angles that slip past each other fill a torus. It keeps its volume, yet has only one mean.
    if sample.unbounded.any() and _forgets_its_start(dynamics, sample, steps):
        return []
    message = (
        "volumes in state space do not shrink, so the system seems to have no attractor (a "
        "conservative one has none): its means depend on u0, and shadowing does not apply; add "
        "dissipation"
    )
    return [Finding(Kind.NO_ATTRACTOR, message, voids=True)]


def _forgets_its_start(dynamics: Dynamics, sample: PilotSample, steps: int) -> bool:
    """Tell whether runs that start a whole scale apart have the same means."""
    u = sample.states[0]
    length = min(steps, SURVEYS * int(sample.edges[-1]))
    moves = dynamics.scale * np.random.default_rng(0).normal(size=(OTHER_STARTS, len(u)))
    own = record(dynamics, u, length)[1]
    return all(means_agree(own, record(dynamics, u + move, length)[1]) for move in moves)


def continuity(dynamics: Dynamics, sample: PilotSample, names: Sequence[str]) -> list[Finding]:
    """Warn if f or an objective jumps, because a derivative cannot see the effect of a jump."""
    if np.isinf(sample.motion_steps):
        return []
    *in_objectives, in_f = jumping(dynamics.silent, sample.states)
    jumps = [name for name, has_jump in zip(names, in_objectives, strict=True) if has_jump]
    if not in_f and not jumps:
        return []
    culprit = "f" if in_f else f"objective {jumps[0]!r}"
    message = (
        f"{culprit} jumps on this trajectory, and a derivative misses the effect of a jump, so the "
        "answer is unreliable; smooth it, for example with np.tanh"
    )
    return [Finding(Kind.JUMP, message, voids=True, objectives=[] if in_f else jumps)]
