"""Turns SIGTERM and SIGUSR1 into a request to save and stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

from parlss.core.errors import Interrupted

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)


@dataclass
class _Listener:
    """Remembers a signal. There is one listener for the process, which nested calls share."""

    depth: int = 0
    pending: str | None = None

    def note(self, number: int, frame: FrameType | None) -> None:
        self.pending = signal.Signals(number).name


_listener = _Listener()


def hold_signals() -> None:
    """From now on, keep these signals for `stopping_on_signals` rather than die of them."""
    for number in _SIGNALS:
        signal.signal(number, _listener.note)


def require_no_signal(patience: float = 0.0) -> None:
    """Raise Interrupted if a signal has come, or comes within `patience` seconds."""
    if not _listener.depth:
        return
    deadline = time.monotonic() + patience
    while not _listener.pending and time.monotonic() < deadline:
        time.sleep(0.01)
    if _listener.pending:
        raise Interrupted(
            f"stopped by {_listener.pending}; the checkpoint is saved, and the same command "
            "resumes from it"
        )


@contextmanager
def stopping_on_signals(enabled: bool) -> Iterator[None]:
    """In the body, SIGTERM and SIGUSR1 make the next `require_no_signal` raise."""
    if not enabled or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {number: signal.signal(number, _listener.note) for number in _SIGNALS}
    _listener.depth += 1
    try:
        yield
    finally:
        _listener.depth -= 1
        if not _listener.depth:
            _listener.pending = None
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
