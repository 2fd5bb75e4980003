"""From a segment of trajectory to blocks. Only this folder knows the schemes by name."""

from parlss.model.stepper import Stepper
from parlss.model.system import System
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.schemes.shooting import Shooting
from parlss.shadowing.schemes.subspace import Subspace
from parlss.shadowing.schemes.trapezoid import Trapezoid

FEW_VARIABLES = 32  # up to this size, carrying every direction costs no more than finding the few
SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Trapezoid, Shooting, Subspace)}


def register(scheme: type[Scheme]) -> type[Scheme]:
    """Class decorator: `--scheme` then takes its name."""
    SCHEMES[scheme.name] = scheme
    return scheme


def default_scheme(is_black_box: bool, has_every_step: bool) -> type[Scheme]:
    """Choose the scheme if the user names none.

    `has_every_step` says that they give a flow's states.
    """
    if is_black_box:
        return Subspace
    return Trapezoid if has_every_step else Shooting


def cheapest_scheme(model: System, response: str, has_directions: bool) -> type[Scheme]:
    few = FEW_VARIABLES * (2 if response == "full" else 1)  # the score needs twice the directions
    is_small = model.u0.size <= few and not isinstance(model, Stepper)
    return Shooting if is_small and not has_directions else Subspace
