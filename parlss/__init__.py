"""Derivatives of long-time averages of chaotic simulations, by least squares shadowing."""

from parlss.api.lyapunov import lyapunov
from parlss.api.search import fit, minimize
from parlss.api.sensitivity import sensitivity
from parlss.api.shadow import shadow
from parlss.api.sweep import sweep
from parlss.api.verify import verify
from parlss.core.errors import ComputationError, InputError, Interrupted, ParlssError, ParlssWarning
from parlss.core.fields import Fields
from parlss.model.builtin import builtin
from parlss.model.external import external
from parlss.model.model import Model
from parlss.model.program import program
from parlss.model.simulation import Simulation
from parlss.model.stepper import Stepper
from parlss.results.load import load
from parlss.results.optimum import Fit, Minimum
from parlss.results.released import keep_names
from parlss.results.result import Result
from parlss.results.shadow import Shadow
from parlss.results.spectrum import Spectrum
from parlss.results.sweep import Point, Sweep
from parlss.results.verification import Check, Verification
from parlss.version import __version__

__all__ = [
    "Check",
    "ComputationError",
    "Fields",
    "Fit",
    "InputError",
    "Interrupted",
    "Minimum",
    "Model",
    "ParlssError",
    "ParlssWarning",
    "Point",
    "Result",
    "Shadow",
    "Simulation",
    "Spectrum",
    "Stepper",
    "Sweep",
    "Verification",
    "__version__",
    "builtin",
    "external",
    "fit",
    "load",
    "lyapunov",
    "minimize",
    "program",
    "sensitivity",
    "shadow",
    "sweep",
    "verify",
]

keep_names({name: globals()[name] for name in __all__})
