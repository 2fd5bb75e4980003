"""Where a run's time goes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

PHASES = ("setup", "pilot", "trajectory", "linearise", "solve", "check")


@dataclass
class Tally:
    """What this process has compiled so far."""

    kernels: int = 0
    seconds: float = 0.0


tally = Tally()


class Stopwatch:
    """Seconds by phase. Compiling is a phase of its own, wherever it happens."""

    def __init__(self) -> None:
        self._start = perf_counter()
        self._compiled_before = tally.seconds
        self._phases = dict.fromkeys(PHASES, 0.0)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = perf_counter() - tally.seconds
        yield
        self._phases[name] += perf_counter() - tally.seconds - start

    def seconds(self) -> dict[str, float]:
        total = perf_counter() - self._start
        return {"total": total, "compile": tally.seconds - self._compiled_before, **self._phases}
