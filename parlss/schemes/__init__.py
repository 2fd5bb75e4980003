"""From a segment of trajectory to blocks. Only this folder knows the schemes by name."""

from parlss.schemes.base import Scheme
from parlss.schemes.shooting import Shooting
from parlss.schemes.subspace import Subspace
from parlss.schemes.trapezoid import Trapezoid

SCHEMES: dict[str, type[Scheme]] = {kind.name: kind for kind in (Trapezoid, Shooting, Subspace)}


def register(scheme: type[Scheme]) -> type[Scheme]:
    """Class decorator: `--scheme` then takes its name."""
    SCHEMES[scheme.name] = scheme
    return scheme


def default_scheme(is_black_box: bool, has_every_step: bool) -> type[Scheme]:
    """`has_every_step`: the user gives the states of a flow, at each step."""
    if is_black_box:
        return Subspace
    return Trapezoid if has_every_step else Shooting
