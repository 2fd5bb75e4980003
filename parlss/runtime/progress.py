"""A progress line that stays quiet in batch logs."""

import sys
from time import perf_counter


class Progress:
    """A terminal gets one line, rewritten. A log gets a line after a minute, then ever fewer."""

    def __init__(self, enabled: bool) -> None:
        self.label = ""
        self._enabled = enabled
        self._start = perf_counter()
        self._terminal = enabled and sys.stderr.isatty()
        self._shown = False
        self._next = 1.0 if self._terminal else 60.0

    def update(self, phase: str, fraction: float) -> None:
        elapsed = perf_counter() - self._start
        if not self._enabled or elapsed < self._next:
            return
        line = f"parlss: {self.label}{phase} {fraction:.0%}, {elapsed:.0f} s"
        sys.stderr.write(f"\r{line}\033[K" if self._terminal else f"{line}\n")
        sys.stderr.flush()
        self._next = elapsed + 0.2 if self._terminal else elapsed * 1.5
        self._shown = True

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._terminal and self._shown:
            sys.stderr.write("\r\033[K")
