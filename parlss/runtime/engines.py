"""Gets independent tasks done: by the ranks as they fall free, or by the user's executor.

A task gives a record of arrays and JSON values, and does not raise if it merely fails.
"""

import concurrent.futures
import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from parlss.core.errors import ComputationError, InputError
from parlss.runtime.launch import mpi
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record, decode, encode
from parlss.runtime.team import Team

_NEXT = 2  # the tag of a rank's request for a task, and of the answer
DEALING, WAITING = 1e-3, 0.05  # the seconds between two looks for a request, and for a result

Perform = Callable[[Any], Record]
Done = Callable[[int, Record], None]


def performed(
    perform: Perform, tasks: Sequence[Any], loop: ChunkedLoop, executor: Any, on_arrival: Done
) -> list[Record]:
    """Collective. Give every rank each task's record.

    `on_arrival` is called with each number and record that comes back from an executor.
    """
    team = loop.team
    own: dict[int, Record] = {}
    if executor is None:
        with _dealt(team, len(tasks)) as numbers, team.together():
            for number in numbers:
                team.check()
                loop.progress.update("runs", number / len(tasks))
                own[number] = perform(tasks[number])
    else:
        own_tasks = tasks if team.is_first else []
        with team.together():
            for number, record in _submitted(perform, own_tasks, loop, executor):
                on_arrival(number, record)
                own[number] = record
    if team.size > 1:
        flat = {f"{n} {key}": x for n, record in own.items() for key, x in record.items()}
        for data in team.collect(encode(flat)):
            for name, x in decode(data).items():
                label, _, key = name.partition(" ")
                own.setdefault(int(label), {})[key] = x
    return [own[number] for number in range(len(tasks))]


@contextlib.contextmanager
def _dealt(team: Team, count: int) -> Iterator[Iterator[int]]:
    """Give this rank the numbers of its tasks, one at a time. The body must end collectively.

    A thread on the first rank deals them, so that this rank can work too. Where MPI allows no such
    thread, the ranks take turns.
    """
    if (
        team.size == 1
        or count <= team.size
        or team.min(mpi().Query_thread()) < mpi().THREAD_MULTIPLE
    ):
        yield iter(range(team.rank, count, team.size))
        return
    left = iter(range(team.size, count))  # whose `next` no other thread can interrupt
    has_ended = threading.Event()

    def deal() -> None:
        status = mpi().Status()
        while not has_ended.wait(DEALING):
            while team.comm.Iprobe(tag=_NEXT, status=status):
                team.comm.Recv(bytearray(), status.source, _NEXT)
                team.comm.Send(np.array([next(left, count)]), status.source, _NEXT)

    def numbers() -> Iterator[int]:
        number = np.array([team.rank])
        while number[0] < count:
            yield int(number[0])
            if team.is_first:
                number[0] = next(left, count)
            else:
                team.comm.Sendrecv(b"", 0, _NEXT, number, 0, _NEXT)

    dealer = threading.Thread(target=deal, daemon=True)
    if team.is_first:
        dealer.start()
    try:
        yield numbers()
    finally:
        has_ended.set()
        if team.is_first:
            dealer.join()


def _submitted(
    perform: Perform, tasks: Sequence[Any], loop: ChunkedLoop, executor: Any
) -> Iterator[tuple[int, Record]]:
    """Yield each record as it arrives. A future needs only `done`, `result` and `cancel`."""
    pending = {}
    try:
        for number, task in enumerate(tasks):
            try:
                pending[number] = executor.submit(perform, task)
            except Exception as error:
                raise _refusal(error) from error
        while pending:
            loop.team.check()
            loop.progress.update("runs", 1 - len(pending) / len(tasks))
            _wait(list(pending.values()))
            finished = [number for number, future in pending.items() if future.done()]
            errors = []
            for number in finished:
                try:
                    yield number, pending.pop(number).result()
                except Exception as error:
                    errors.append(error)
                    lines = str(error).strip().splitlines() or [type(error).__name__]
                    yield number, {"failure": f"the executor lost it: {lines[0]}"}
            for lost in errors:
                if isinstance(lost, concurrent.futures.BrokenExecutor) or "pickle" in repr(lost):
                    raise _refusal(lost)
    finally:
        for future in pending.values():
            with contextlib.suppress(Exception):
                future.cancel()


def _wait(futures: list[Any]) -> None:
    if all(isinstance(future, concurrent.futures.Future) for future in futures):
        concurrent.futures.wait(futures, WAITING, concurrent.futures.FIRST_COMPLETED)
    else:
        time.sleep(WAITING)


def _refusal(error: Exception) -> Exception:
    if "pickle" in repr(error).lower():
        return InputError(
            f"the executor cannot send the run to its workers ({error}); define `run`, and any "
            "`read`, with `def` at the top of a module"
        )
    return ComputationError(
        f"the executor takes no more runs: {str(error).rstrip('.')}. If a run can crash its "
        "process, make it a parlss.program. With a --checkpoint, the same call on a new executor "
        "goes on from here"
    )
