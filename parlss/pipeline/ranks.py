"""Lays the ranks out: among trajectories, and for a simulator that is itself parallel.

Each copy of one runs on K neighbouring ranks. The ranks that have the same place in their copies
form a layer, which is then a team like any other: it splits the trajectories and their time. The
layers run in step, each on its own part of the state, and meet in the sums over the state.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from parlss.errors import InputError, TimeIsUsed, TooLarge
from parlss.model.stepper import Distributed
from parlss.model.system import System
from parlss.pipeline.options import Options
from parlss.result import Result
from parlss.runtime.launch import mpi
from parlss.runtime.space import Space
from parlss.runtime.team import Team, team_of

Answer = TypeVar("Answer")


def on_layers(
    work: Callable[[System, Options, Team], Answer], model: System, options: Options, team: Team
) -> Answer:
    """Collective. `work` gets this rank's part of the model, its options, and its layer.

    If a model that seemed to ignore the time reads it after all, the work starts again.
    """
    try:
        with team_of(team.comm, team.space) as fresh, _placed(model, options, fresh) as place:
            return work(*place)
    except TimeIsUsed:
        folder = options.checkpoint and os.path.join(options.checkpoint, "forced")
        with _placed(model.as_forced(), replace(options, checkpoint=folder), team) as place:
            return work(*place)


@contextmanager
def _placed(model: System, options: Options, team: Team) -> Iterator[tuple[System, Options, Team]]:
    count = options.space_ranks
    if not isinstance(model, Distributed):
        if count != team.space.size:
            raise InputError(
                "--space-ranks is for a simulator that splits its state among ranks; make it with "
                "parlss.Stepper.distributed, or drop the option"
            )
        yield model, options, team
        return
    _check(options, team)
    whole = team.comm or mpi().COMM_SELF
    own = whole.Split(whole.rank // count, whole.rank)  # the simulator's, for as long as it lives
    comms = [own.Dup(), own.Dup(), whole.Split(whole.rank % count, whole.rank)]
    space = Space(*comms[:2])
    try:
        with team_of(comms[2], space) as layer:
            with layer.together(alarm=False):
                part = model.part_on(own, space)
            yield part, _for_layer(options, space), layer
    finally:
        for comm in comms:
            comm.Free()


def _check(options: Options, team: Team) -> None:
    count = options.space_ranks
    if mpi() is None:
        raise InputError("a distributed simulator needs MPI; install parlss's `mpich` extra")
    if team.size % count:
        raise InputError(
            f"--space-ranks {count} does not divide the {team.size} ranks; start a multiple of it"
        )
    if count > 1 and (options.trajectory is not None or (options.fields and options.output)):
        raise InputError(
            "no rank holds the whole state under --space-ranks, so no file can; drop --trajectory "
            "and --fields, and save each rank's part of result.u and result.v yourself"
        )


def _for_layer(options: Options, space: Space) -> Options:
    if space.is_first:
        return options
    folder = options.checkpoint and os.path.join(options.checkpoint, f"part-{space.rank}")
    return replace(options, checkpoint=folder, progress=False, output=None, plot=None)


def with_trajectories_chosen(
    compute: Callable[[System, Options, Team], Result], model: System, options: Options, team: Team
) -> Result:
    """Collective. `auto` is a trajectory for each rank, or as many as memory lets them share."""
    if options.trajectories != "auto" or options.response == "auto":
        return compute(model, options, team)
    count = team.size if options.trajectory is None else 1
    while True:
        try:
            with team_of(team.comm, team.space) as fresh:  # which holds no alarm of an earlier try
                return compute(model, replace(options, trajectories=count), fresh)
        except TooLarge:
            if count == 1:
                raise
            count //= 2
