"""Turns SIGTERM and SIGUSR1 into a request to save and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from parlss.runtime.team import Team

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_held: list[int] = []


def hold_signals() -> None:
    """From now on, keep these signals for `stopping_on_signals` rather than die of them."""
    for number in _SIGNALS:
        signal.signal(number, lambda number, frame: _held.append(number))


@contextmanager
def stopping_on_signals(team: Team, enabled: bool) -> Iterator[None]:
    """In the body, SIGTERM and SIGUSR1 make the next `Team.check` raise Interrupted."""

    def note(number: int, frame: FrameType | None) -> None:
        team.signal = signal.Signals(number).name

    enabled = enabled and threading.current_thread() is threading.main_thread()
    numbers = _SIGNALS if enabled else ()
    earlier = {number: signal.signal(number, note) for number in numbers}
    if enabled and _held:
        note(_held.pop(), None)
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
