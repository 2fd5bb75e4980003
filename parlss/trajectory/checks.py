"""What the pilot run can tell about a model before the work starts."""

from collections.abc import Sequence

import numpy as np

from parlss.arrays import Array, rms
from parlss.findings import Finding
from parlss.model.dynamics import Dynamics
from parlss.trajectory.integrate import orbit, step_error
from parlss.trajectory.pilot import PilotSample, grows

RK4_ERROR = 2e-3  # of the state's scale, in the time that it takes to move by that scale
LARGEST_FOR_VOLUME = 200


def step_size(dynamics: Dynamics, sample: PilotSample, block: int) -> list[Finding]:
    if np.isinf(sample.motion_steps):
        return []
    if dynamics.has_field:
        error = sample.motion_steps * step_error(
            dynamics, sample.states[::8], sample.edges[::8], sample.scale
        )
        if error > RK4_ERROR:
            better = dynamics.dt * min(0.5, (RK4_ERROR / 10 / error) ** 0.25)
            message = (
                f"the step {dynamics.dt:g} is too large for RK4, which errs by {error:.0e} of the "
                f"motion; try --dt {better:.1g}"
            )
            return [Finding("step", message)]
    elif dynamics.dilates:
        # A flow carries its own velocity along. A map, or a hidden clock, does not.
        u = sample.states[:1]
        edges = np.array([0, block])
        known = dynamics.advance(u, edges)
        f = dynamics.velocity(np.vstack([u, known[0]]))[0]
        dp = np.zeros((len(dynamics.parameters), 0))
        carried = dynamics.propagate(u, edges, f[:1].T, dp, known)[0][0, :, 0]
        error = rms((carried - f[1]) / sample.scale) / rms(f / sample.scale)
        if error > 0.05:
            message = (
                f"the stepper departs from a smooth autonomous flow by {error:.0%}; use a smaller "
                "step, pass discrete=True for a map, or take t as a fourth argument"
            )
            return [Finding("step", message)]
    return []


def equilibrium(sample: PilotSample, rates: Array) -> list[Finding]:
    if np.isinf(sample.motion_steps) and grows(sample, rates):
        message = (
            "the trajectory rests on an unstable fixed point, not on an attractor; change u0, or "
            "perturb it with --seed 1"
        )
        return [Finding("equilibrium", message)]
    return []


def attractor(dynamics: Dynamics, u: Array, block: int, steps: int) -> list[Finding]:
    """Near an attractor, volumes shrink. It usually takes a few steps to see that."""
    if dynamics.size > LARGEST_FOR_VOLUME:
        return []
    m = dynamics.size
    dp = np.zeros((len(dynamics.parameters), 0))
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
        if volumes[-1] < -10 or (dynamics.discrete and volumes[-1] > 10):
            return []
    # Volumes may breathe along an orbit, so it is their peaks that must fall.
    third = 1 + len(volumes) // 3
    if max(volumes[-third:]) < max(volumes[:third]) - 0.5:
        return []
    message = (
        "volumes in state space do not shrink, so the system seems to have no attractor (a "
        "conservative one has none): its means depend on u0, and shadowing does not apply; add "
        "dissipation"
    )
    return [Finding("attractor", message)]


def continuity(dynamics: Dynamics, sample: PilotSample, objectives: Sequence[str]) -> list[Finding]:
    """Look for a jump in f or J between neighbouring states, by repeated subdivision."""
    if dynamics.smooth or np.isinf(sample.motion_steps):
        return []
    field = dynamics.field.replace(dt=0.0)
    count = min(32, len(sample.states) - 1)
    ends = np.stack([sample.states[:count], sample.states[1 : count + 1]], axis=1)
    fractions = np.linspace(0, 1, 5)[:, None]
    every = np.arange(count)
    spread = None
    for _ in range(13):
        points = ends[:, :1] + fractions * (ends[:, 1:] - ends[:, :1])
        f, J = field.advance(points.reshape(5 * count, -1), np.arange(5 * count + 1))
        # A map may jump where it wraps an angle.
        values = np.nan_to_num(np.hstack([J, f * dynamics.has_field])).reshape(count, 5, -1)
        if spread is None:
            spread = np.maximum(values.std(axis=(0, 1)), 1e-6 * abs(values).max(axis=(0, 1)))
        rises = np.diff(values, axis=1) / np.maximum(spread, 1e-300)
        excess = abs(rises - np.median(rises, axis=1, keepdims=True))
        quarter = excess.max(axis=2).argmax(axis=1)
        ends = np.stack([points[every, quarter], points[every, quarter + 1]], axis=1)
    worst = excess.max(axis=(0, 1))
    if worst.max() < 1e-3:
        return []
    culprit = [*(f"objective {name!r}" for name in objectives), "f"][
        min(worst.argmax(), len(objectives))
    ]
    message = (
        f"{culprit} jumps on this trajectory, and a derivative misses the effect of a jump, so the "
        "answer is unreliable; smooth it, for example with np.tanh"
    )
    return [Finding("jump", message)]
