"""Lays the ranks out: among trajectories, and for a simulator that is itself parallel.

Each copy of one runs on K neighbouring ranks. The ranks that have the same place in their copies
form a layer, which is then a team like any other: it splits the trajectories and their time. The
layers run in step, each on its own part of the state, and meet in the sums over the state.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from parlss.core.errors import InputError, TimeIsUsed
from parlss.core.options import Options
from parlss.model.stepper import Distributed
from parlss.model.system import System
from parlss.runtime.launch import mpi
from parlss.runtime.space import Space
from parlss.runtime.team import Team, team_of

More = ParamSpec("More")
Answer = TypeVar("Answer")


def on_layers(
    work: Callable[Concatenate[System, Options, Team, More], Answer],
) -> Callable[Concatenate[System, Options, Team, More], Answer]:
    """Decorates collective work, which then gets this rank's part of the model and its layer.

    If a model that seemed to ignore the time reads it after all, the work starts again.
    """

    @wraps(work)
    def placed(
        model: System, options: Options, team: Team, /, *more: More.args, **named: More.kwargs
    ) -> Answer:
        try:
            with team_of(team.comm, team.space) as fresh, _placed(model, options, fresh) as place:
                return work(*place, *more, **named)
        except TimeIsUsed:
            folder = options.checkpoint and os.path.join(options.checkpoint, "forced")
            with _placed(model.as_forced(), replace(options, checkpoint=folder), team) as place:
                return work(*place, *more, **named)

    return placed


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
