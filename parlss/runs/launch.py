"""One launch of a `Simulation`. It says all that the run is, so any process can make it.

Its record has "means", of the blocks of its time, or else "failure", which says why there are none.
Whoever makes a run saves it, so that it is kept even if the study's own process is gone by then.
"""

import contextlib
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import RUN_FAILURES, ComputationError, InputError, describe
from parlss.core.layout import Layout
from parlss.model.behaviour import Watched
from parlss.model.program import Program
from parlss.model.series import BLOCKS, arrays_of, block_means
from parlss.runtime.checkpoint import CheckpointStore
from parlss.runtime.engines import performed
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record

MOST_SEED = 900_000_000  # which a 32-bit integer holds, and LAMMPS takes


def seed_of(*numbers: int) -> int:
    """Make a simulator's seed, from some whole numbers that are not negative."""
    return int(np.random.default_rng(numbers).integers(1, MOST_SEED))


@dataclass(frozen=True)
class Launch:
    run: Callable[..., Any]
    layout: Layout
    averaged: bool
    parameters: Array
    seed: int
    time: float | None  # None if the run's length is its own
    spinup: float  # that the user wants left out
    length: float | None  # of the whole run, in the same units; None if those are its rows
    name: str  # in the store
    store: CheckpointStore | None
    shapes: dict[str, tuple[int, ...]] | None = None  # of the series that are wanted, once known
    needed: Array | None = None  # marks the entries that must be finite
    # An executor that remembers results must not take a second try for the first.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


def launched(launches: Sequence[Launch], loop: ChunkedLoop, executor: Any) -> list[Record]:
    """Collective. Give each launch's record, from the checkpoint if it is there."""

    def keep(number: int, record: Record) -> None:
        launch = missing[number]
        if launch.store and "means" in record and not launch.store.load(launch.name):
            launch.store.save(launch.name, record)

    stored = {}
    if executor is not None and loop.store:  # which would otherwise wait in its queue for nothing
        with loop.team.together(alarm=False):
            stored = {x.name: loop.store.load(x.name) for x in launches}
    is_stored = loop.team.min([bool(stored.get(x.name)) for x in launches]).tolist()
    missing = [x for x, has in zip(launches, is_stored, strict=True) if not has]
    made = iter(performed(perform, missing, loop, executor, keep))
    found = zip(launches, is_stored, strict=True)
    return [stored[x.name] or {} if has else next(made) for x, has in found]


def perform(launch: Launch) -> Record:
    store = launch.store if launch.store and launch.store.is_in_reach else None
    if stored := store and store.load(launch.name):
        return stored
    start = perf_counter()
    read: set[str] = set()
    p = Watched(launch.layout.namespace(launch.parameters.copy()), read)
    try:
        with _answer(launch, p) as answer:
            record = _record(launch, answer)
    except RUN_FAILURES as error:
        return {"failure": str(error), "is_misuse": isinstance(error, InputError)}
    record |= {"seconds": perf_counter() - start, "read": sorted(read)}
    if store:
        store.save(launch.name, record)
    return record | {"is_new": True}


def _answer(launch: Launch, p: Any) -> contextlib.AbstractContextManager[Any]:
    time = launch.time
    time = int(time) if time and time == int(time) else time
    if isinstance(launch.run, Program):
        return launch.run.running(p, launch.seed, time)
    try:
        with np.errstate(all="ignore"):
            answer = launch.run(p, launch.seed, *([] if time is None else [time]))
    except RUN_FAILURES as error:
        raise ComputationError(str(error)) from error
    except (Exception, SystemExit) as error:
        raise ComputationError(f"the run raised {describe(error)}") from error
    return contextlib.nullcontext(answer)


def _record(launch: Launch, answer: Any) -> Record:
    arrays = arrays_of(answer, launch.averaged)
    if launch.averaged:
        arrays = {name: x[None] for name, x in arrays.items()}
    shapes = {
        name: x.shape[1:] if math.prod(x.shape[1:]) != 1 else () for name, x in arrays.items()
    }
    for name, shape in (launch.shapes or {}).items():
        if shapes.get(name) != shape:
            raise ComputationError(f"the run returned no {name!r} of the shape {shape}")
    arrays = {name: arrays[name] for name in launch.shapes or arrays}
    rows = min(map(len, arrays.values()))
    if not rows:
        raise ComputationError("the run returned an empty series")
    share = launch.spinup / (launch.length or rows)
    means = block_means(arrays, share, 1 if launch.averaged else BLOCKS)
    is_finite = np.isfinite(means).all(axis=0)
    is_wrong = ~is_finite & (launch.needed if launch.needed is not None else False)
    if is_wrong.any() or not is_finite.any():
        labels = Layout({name: shapes[name] for name in arrays}).labels()
        raise ComputationError(f"the run returned NaN or infinity in {labels[is_wrong.argmax()]}")
    return {"means": means, "rows": rows, "shapes": [[name, shapes[name]] for name in arrays]}
