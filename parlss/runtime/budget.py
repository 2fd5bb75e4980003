"""The seconds that a run has left, as all its ranks agree."""

import math
from time import perf_counter

from parlss.core.options import Options
from parlss.runtime.team import Team

ROUND_SHARE = 0.6  # a round takes at most this share of the time left, in case it is misjudged


class Budget:
    def __init__(self, seconds: float, team: Team) -> None:
        self.seconds = seconds
        # Plans need a time to go by, even where there is no limit.
        self.planned = seconds if math.isfinite(seconds) else Options.budget
        self._team = team
        self._start = perf_counter()

    def spent(self) -> float:
        """Collective. Give the seconds since the budget began, by the slowest rank's clock."""
        return float(self._team.space.max(self._team.max(perf_counter() - self._start)))

    def left(self) -> float:
        """Collective. Give the seconds that remain, which may be negative."""
        return self.seconds - self.spent()

    def planned_left(self) -> float:
        """Collective. Give the seconds that remain for work that no limit on runs would end."""
        return self.planned - self.spent()
