"""`parlss.lyapunov`, which computes a model's Lyapunov exponents."""

from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked, require_shadowing
from parlss.api.keywords import LyapunovOptions, described, takes
from parlss.core.options import Options
from parlss.core.values import whole
from parlss.model.loader import as_model
from parlss.model.system import System
from parlss.results.spectrum import Spectrum
from parlss.runtime.advice import advise, advising
from parlss.runtime.resources import one_thread
from parlss.runtime.team import Team, team_of
from parlss.studies.lyapunov import compute_spectrum
from parlss.studies.ranks import on_layers
from parlss.studies.study import open_study

if TYPE_CHECKING:
    from typing_extensions import Unpack

# By default a model of up to EVERY_UP_TO variables gets all its exponents, and a larger one
# LEADING.
EVERY_UP_TO, LEADING = 128, 32


@takes(LyapunovOptions)
def lyapunov(
    model: System | str,
    *,
    count: int | None = None,
    comm: Any = None,
    **options: "Unpack[LyapunovOptions]",
) -> Spectrum:
    """Collective. The leading `count` Lyapunov exponents; by default all of a small model's."""
    with team_of(comm) as team, advising(team.is_first), one_thread(blas=True):
        with team.together(alarm=False):
            model = as_model(model)
            require_shadowing(model, "`lyapunov`")
            settings = checked(options, list(described(LyapunovOptions)))
            count = None if count is None else whole("--count", count)
        spectrum = _spectrum(model, settings, team, count)
        advise(*spectrum.warnings, is_final=True)
    return spectrum


@on_layers
def _spectrum(model: System, options: Options, team: Team, count: int | None) -> Spectrum:
    with open_study(model, options, team, uses_petsc=False) as study:
        size = study.problem.dynamics.whole_size
        usual = size if size <= EVERY_UP_TO else LEADING
        return compute_spectrum(study, min(size, count or usual))
