"""The names under which users' pickles look for the public classes."""

import sys
import types
from collections.abc import Mapping
from typing import Any

from parlss.core import layout

# Where releases before 0.3 had them. Since then a pickle names each as `parlss.Name`.
EARLIER_MODULES = {
    "parlss.result": ("Result", "Fields"),
    "parlss.errors": ("ParlssError", "InputError", "ComputationError", "Interrupted"),
    "parlss.io": (),
    "parlss.io.curve": ("Sweep", "Point"),
    "parlss.io.shadow": ("Shadow",),
    "parlss.io.spectrum": ("Spectrum",),
    "parlss.io.verification": ("Verification", "Check"),
    "parlss.analysis": (),
    "parlss.analysis.lyapunov": ("Spectrum",),
    "parlss.analysis.verify": ("Verification",),
}


def keep_names(public: Mapping[str, Any]) -> None:
    for x in public.values():
        if isinstance(x, type):
            x.__module__ = "parlss"
    for name, classes in EARLIER_MODULES.items():
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module).update({x: public[x] for x in classes})
    sys.modules["parlss.model.parameters"] = layout  # where a pickled model looks for its `Layout`
