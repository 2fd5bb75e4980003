"""The seconds that a run has left, as all its ranks agree."""

from time import perf_counter

from parlss.runtime.team import Team


class Budget:
    def __init__(self, seconds: float, team: Team) -> None:
        self.seconds = seconds
        self._team = team
        self._start = perf_counter()

    def spent(self) -> float:
        """Collective. Give the seconds since the budget began, by the slowest rank's clock."""
        return float(self._team.space.max(self._team.max(perf_counter() - self._start)))

    def left(self) -> float:
        """Collective. Give the seconds that remain, which may be negative."""
        return self.seconds - self.spent()
