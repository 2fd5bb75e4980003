"""Wraps a program that reads and writes files as the step function of a `Stepper`."""

import os
import re
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError
from parlss.core.layout import Parameters
from parlss.core.nesting import flattened, plan_of
from parlss.core.values import positive
from parlss.runtime.commands import last_words, require_scratch, run_command, words_of
from parlss.runtime.signals import require_no_signal

SIGNAL_DELAY = 1.0  # seconds by which a job's signal may reach the program before it reaches us


def external(
    command: Sequence[str | os.PathLike[str]],
    *,
    timeout: float | None = None,
    scratch: str | os.PathLike[str] | None = None,
    forced: bool = False,
) -> Callable[..., tuple[Array, Array]]:
    """A step function that runs `command`, with no shell, in a new directory each time.

    The program reads `state.txt`, `params.txt`, `steps.txt` and `time.txt`, and writes
    `new_state.txt` and `history.txt`. `timeout` is in seconds per run. The directories are made
    under `scratch`. Pass `forced=True` if the equations depend on the time.
    """
    words = words_of(command)
    require_scratch(scratch)
    limit = None if timeout is None else positive("timeout", timeout)

    def step_from(u: Array, p: Parameters, n: int, t: float) -> tuple[Array, Array]:
        return _call(words, limit, scratch, u, p, n, t)

    def step(u: Array, p: Parameters, n: int) -> tuple[Array, Array]:
        return step_from(u, p, n, 0.0)

    chosen: Any = step_from if forced else step
    chosen.__name__ = Path(words[0]).name
    return chosen


def _call(
    words: list[str], limit: float | None, scratch: Any, u: Array, p: Parameters, n: int, t: float
) -> tuple[Array, Array]:
    with tempfile.TemporaryDirectory(prefix="parlss-", dir=scratch) as name:
        folder = Path(name)
        values = [x for value in p for x in flattened(plan_of(value), value).tolist()]
        inputs = {
            "state": u.ravel().tolist(),
            "params": values,
            "steps": [int(n)],
            "time": [float(t)],
        }
        for stem, numbers in inputs.items():
            (folder / f"{stem}.txt").write_text("".join(f"{x!r}\n" for x in numbers))
        try:
            run_command(words, folder, limit)
            state = _read(folder / "new_state.txt")
            if not all_finite(state):
                raise ValueError("wrote NaN or infinity in new_state.txt")
            history = _read(folder / "history.txt")
            if state.size != u.size or history.size % n:
                raise ValueError(
                    f"wrote {state.size} state values and {history.size} history values, "
                    f"for {u.size} variables and {n} steps"
                )
        except (OSError, ValueError) as error:
            require_no_signal(SIGNAL_DELAY)  # SLURM signals every process of a step
            raise ComputationError(f"{words[0]} {error}; {last_words(folder)}") from None
    return state, history.reshape(n, -1)


def _read(path: Path) -> Array:
    if not path.exists():
        raise ValueError(f"did not write {path.name}")
    text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", path.read_text(errors="replace"))
    try:
        numbers = np.array(re.sub("#.*", "", text).split(), dtype=float)
    except ValueError as error:
        raise ValueError(f"wrote more than numbers and spaces in {path.name} ({error})") from None
    return numbers
