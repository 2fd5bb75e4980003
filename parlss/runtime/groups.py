"""Shares independent jobs, such as trajectories, among groups of a team's ranks."""

import math

from parlss.runtime.team import Team

# The share of a trajectory's cost that more ranks do not shorten, roughly.
SERIAL_SHARE = 0.1


def groups(team: Team, jobs: int) -> tuple[Team, range]:
    """Collective. Split the team so that the jobs end soonest, and give this rank's group and jobs.

    The first group has job 0.
    """

    def duration(count: int) -> float:
        rounds = math.ceil(jobs / count)
        ranks_per_group = team.size // count
        return rounds * (SERIAL_SHARE + 1 / ranks_per_group)

    count = min(range(min(jobs, team.size), 0, -1), key=duration)
    colour = team.rank * count // team.size
    group = team if count == 1 else team.split(("groups", count), colour)
    assert group is not None
    return group, range(colour, jobs, count)
