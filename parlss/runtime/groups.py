"""Shares independent jobs, such as trajectories, among groups of a team's ranks."""

from parlss.runtime.team import Team

# The share of a trajectory's cost that more ranks do not shorten, roughly.
SERIAL_SHARE = 0.1


def groups(team: Team, jobs: int) -> tuple[Team, range]:
    """Collective. This rank's group, and the jobs that it takes. The first group has job 0."""

    def duration(count: int) -> float:
        return -(-jobs // count) * (SERIAL_SHARE + 1 / (team.size // count))

    count = min(range(min(jobs, team.size), 0, -1), key=duration)
    colour = team.rank * count // team.size
    group = team if count == 1 else team.split(("groups", count), colour)
    assert group is not None
    return group, range(colour, jobs, count)
