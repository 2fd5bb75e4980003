"""Makes one batch of runs side by side, and sums each of them up in a few rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.grid import Grid
from parlss.core.window import RAMP, window
from parlss.model.dynamics.dynamics import Dynamics
from parlss.runs import drift
from parlss.runs.run import BINS, Runs
from parlss.runtime.loop import ChunkedLoop

# A run's rows are its bins, and then these.
MEAN, SPREADS, LARGEST, ROWS = BINS, slice(BINS + 1, BINS + 4), BINS + 4, BINS + 5
SPINUP_BLOCKS = 4
# The fewest steps of a block and the most blocks of a bin, by whether the motion is chaotic.
# Without chaos there is no noise to hide the steps of the window.
BLOCKS = {True: (16, 16), False: (1, 64)}
# In chaos the noise outweighs what a long ramp filters out, and the usual one adds 12 % to it.
RAMP_IN_CHAOS = 1 / 64


@dataclass(frozen=True)
class Schedule:
    """Cuts a run into blocks, whose means are kept, and groups those into stretches."""

    edges: Array  # the step at which each block starts, and at which the last ends
    stops: Array  # the indices of the edges between stretches, at which the state is seen
    samples: Array  # the blocks after the spin-up that are watched for a drift
    weights: Array  # (bins, blocks after the spin-up)


@lru_cache(maxsize=16)
def schedule_of(spinup: int, steps: int, room: int, is_chaotic: bool, is_whole: bool) -> Schedule:
    """Plan a run with at most `room` blocks in a bin. If it `is_whole`, it is one stretch."""
    shortest, most = BLOCKS[is_chaotic]
    each = max(1, min(most, steps // (BINS * shortest), room))
    block = max(1, steps // (BINS * each))
    grid = Grid(block * BINS * each, block)
    taper = window("taper", grid, range(grid.blocks), ramp=RAMP_IN_CHAOS if is_chaotic else RAMP)
    # Neighbouring bins overlap, as hard edges would turn a mere oscillation into noise.
    places = np.clip((np.arange(grid.blocks) + 0.5) / each - 0.5, 0, BINS - 1)
    nearness = np.maximum(1 - abs(places - np.arange(BINS)[:, None]), 0.0)
    weights = np.sin(np.pi / 2 * nearness) ** 2 * taper / taper.sum()
    early = np.arange(0, spinup, max(block, -(-spinup // SPINUP_BLOCKS)))
    edges = np.append(early, spinup + grid.edges(range(grid.blocks)))
    # Samples at even distances could make an oscillation look like a slow drift.
    samples = each * np.arange(1, BINS + 1) - 1
    samples[:-1] -= np.random.default_rng(0).integers(each, size=BINS - 1)
    stops = np.append(np.arange(len(early) + 1), len(early) + 1 + samples)
    return Schedule(edges, stops[[0, -1]] if is_whole else stops, samples, weights)


def run_batch(
    dynamics: Dynamics,
    runs: Runs,
    indices: Array,
    starts: Array,
    schedule: Schedule,
    loop: ChunkedLoop,
    terms: Callable[[Array], Array],
) -> Arrays:
    """Make these of the runs. It gives their rows (runs, ROWS, objectives), and their drift.

    A run whose state left the finite range has NaN in all its rows. `terms` turns states into the
    terms of the sums that are watched for a drift.
    """
    parameters = runs.parameters[indices]
    dynamics = dynamics.replace(dt=dynamics.dt / 2**runs.halvings)
    edges = schedule.edges * 2**runs.halvings
    lengths = np.diff(schedule.stops)
    slots = np.arange(lengths.max())  # each stretch's means are padded to this many blocks
    watched = drift.watched(dynamics.size)

    def advance(part: range, states: Array) -> tuple[Arrays, Array]:
        stops = schedule.stops[part.start : part.stop + 1]
        own = edges[stops[0] : stops[-1] + 1]
        stops = stops - stops[0]
        ends, means = dynamics.stretches(states, parameters, own, stops)
        padded = means[np.minimum(stops[:-1, None] + slots, len(means) - 1)]
        return {"means": padded, "states": ends[..., watched], "terms": terms(ends)}, ends[-1]

    rows, ends = loop.run(
        f"run_{runs.key}_{indices[0]}",
        range(len(lengths)),
        advance,
        starts,
        starts.nbytes * len(slots),
        block_seconds=dynamics.cost.seconds(int(edges[-1]) * len(starts)) / len(lengths),
    )
    means = rows.pop("means")[slots < lengths[:, None]]
    table = rows_of(means, schedule.weights)
    table[~np.isfinite(ends).all(axis=1)] = np.nan
    # An objective may drift where no variable does, as the amplitude of an oscillation.
    spun_up = len(means) - schedule.weights.shape[1]
    outputs = means[np.append(np.arange(spun_up), spun_up + schedule.samples)]
    of_outputs = drift.sums_of(outputs[..., drift.watched(dynamics.objectives)], BINS)
    found = {"table": table}
    of_states = np.zeros((2, len(watched)))
    if len(lengths) > 1:
        of_states = drift.sums_of(np.concatenate([starts[None, :, watched], rows["states"]]), BINS)
        found["products"] = drift.products_of(np.vstack([terms(starts[None]), rows["terms"]]), BINS)
    found["drift"] = np.hstack([of_states, of_outputs])
    return found | ({"end": ends[0]} if runs.keeps_end else {})


def rows_of(means: Array, weights: Array) -> Array:
    """Sum up the blocks' means (blocks, runs, objectives), which begin with the spin-up's."""
    series = means[-weights.shape[1] :]
    quarter = len(series) // 4
    sums = np.tensordot(weights, series, 1)
    table = np.empty((means.shape[1], ROWS, means.shape[2]))
    table[:, MEAN] = sums.sum(axis=0)
    sums /= weights.sum(axis=1)[:, None, None]
    table[:, :BINS] = sums.swapaxes(0, 1)
    parts = series, series[:quarter], series[-quarter:]
    table[:, SPREADS] = np.stack([part.std(axis=0) for part in parts], axis=1)
    table[:, LARGEST] = np.maximum(means.max(axis=0), -means.min(axis=0))
    return table
