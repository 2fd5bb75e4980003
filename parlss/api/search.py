"""`parlss.fit` and `parlss.minimize`, which search for parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked
from parlss.api.keywords import SearchOptions, described, takes
from parlss.core.options import Options
from parlss.model.loader import as_model
from parlss.model.system import System
from parlss.results.optimum import Fit, Minimum
from parlss.runtime.advice import advise, advising
from parlss.runtime.team import Team, team_of
from parlss.studies.delivery import deliver
from parlss.studies.search import flow

if TYPE_CHECKING:
    from typing_extensions import Unpack

FIT_TOLERANCE = 0.5  # which adds at most 12 % to the parameters' standard errors


@takes(SearchOptions)
def fit(
    model: System | str,
    data: Mapping[str, Any],
    *,
    noise: Any = None,
    prior: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    comm: Any = None,
    **options: "Unpack[SearchOptions]",
) -> Fit:
    """Collective. The parameters whose long-time means match `data`, by least squares.

    `data` is by objective or derived value. `noise` is their standard deviations, likewise, or one
    covariance over the data in order. `prior` is {name: (mean, deviation or covariance)}, and
    `bounds` is {name: (lowest, highest)}. The search starts from the model's own values.
    """
    with team_of(comm) as team, advising(team.is_first):
        model, settings = _checked(model, options, team, FIT_TOLERANCE)
        found = flow.fit(model, settings, team, data, noise=noise, prior=prior, bounds=bounds)
        deliver(found, settings, team)
        advise(*found.warnings, is_final=True)
    return found


@takes(SearchOptions)
def minimize(
    model: System | str,
    objective: str,
    *,
    bounds: Mapping[str, Any] | None = None,
    comm: Any = None,
    **options: "Unpack[SearchOptions]",
) -> Minimum:
    """Collective. The parameters at which this long-time mean, or derived value, is least.

    `bounds` is {name: (lowest, highest)}. The search starts from the model's own values.
    """
    with team_of(comm) as team, advising(team.is_first):
        model, settings = _checked(model, options, team, Options.tolerance)
        found = flow.minimize(model, settings, team, objective, bounds)
        deliver(found, settings, team)
        advise(*found.warnings, is_final=True)
    return found


def _checked(model: Any, options: Any, team: Team, tolerance: float) -> tuple[System, Options]:
    with team.together(alarm=False):
        model = as_model(model)
        settings = checked(options, list(described(SearchOptions)), model)
        if options.get("tolerance") is None:
            settings = replace(settings, tolerance=tolerance)
        return model, settings
