"""Derivatives of long-time averages of chaotic simulations, by least squares shadowing."""

from parlss.api.lyapunov import lyapunov
from parlss.api.sensitivity import sensitivity
from parlss.api.shadow import shadow
from parlss.api.sweep import sweep
from parlss.api.verify import verify
from parlss.errors import ComputationError, InputError, Interrupted, ParlssError, ParlssWarning
from parlss.io.results import load
from parlss.model.builtin import builtin
from parlss.model.external import external
from parlss.model.model import Model
from parlss.model.stepper import Stepper
from parlss.result import Result
from parlss.version import __version__

__all__ = [
    "ComputationError",
    "InputError",
    "Interrupted",
    "Model",
    "ParlssError",
    "ParlssWarning",
    "Result",
    "Stepper",
    "__version__",
    "builtin",
    "external",
    "load",
    "lyapunov",
    "sensitivity",
    "shadow",
    "sweep",
    "verify",
]
