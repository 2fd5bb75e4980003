"""What the commands print. Only the first rank speaks."""

import contextlib
import json
import os
import sys
from collections.abc import Sequence
from typing import Any

from parlss.runtime.advice import advise
from parlss.runtime.launch import launch, started_mpi


def is_speaker() -> bool:
    MPI = started_mpi()
    if MPI is not None and MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        return MPI.COMM_WORLD.rank == 0
    return launch().task == 0


def say(message: str) -> None:
    if is_speaker():
        print(f"parlss: {message}", file=sys.stderr, flush=True)


class Output:
    """Prints a command's answer.

    For JSON, standard output is set aside, and whatever PETSc or the model prints goes to standard
    error. That lasts until the process ends, which is when PETSc prints its log.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._descriptor = 1
        if as_json:
            sys.stdout.flush()
            self._descriptor = os.dup(1)
            os.dup2(2, 1)

    def show(self, answer: Any, warnings: Sequence[str] = ()) -> None:
        """Print the answer's table or its `to_dict()`, and then its warnings."""
        if is_speaker():
            text = json.dumps(answer.to_dict(), allow_nan=False) if self._as_json else str(answer)
            sys.stdout.flush()
            with (
                contextlib.suppress(BrokenPipeError),
                open(self._descriptor, "w", errors="replace", closefd=False) as stream,
            ):
                print(text, file=stream)
        advise(*warnings)
