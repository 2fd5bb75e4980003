"""Finds the model that a command names: a built-in one, or `file.py[:name]`."""

import sys
import types
from pathlib import Path

from parlss.core.errors import InputError, describe
from parlss.model.builtin import MODELS, builtin
from parlss.model.system import System


def load_model(spec: str, size: int | None = None) -> System:
    file = spec
    name = "model"
    if not Path(spec).is_file() and ":" in spec:
        file, name = spec.rsplit(":", 1)
    if spec in MODELS or not (file.endswith(".py") or Path(file).is_file()):
        return builtin(spec, size)
    if size is not None:
        raise InputError("--size is for built-in models; set the size in the model's file")
    path = Path(file).resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the model file {file}: {error.strerror}") from None
    module = sys.modules["_parlss_model"] = types.ModuleType("_parlss_model")
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))  # as `python file.py` does, for the file's own imports
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"the model file raised {describe(error)}") from error
    found = {key: value for key, value in vars(module).items() if isinstance(value, System)}
    if name not in found:
        remedy = f"name one as {file}:NAME, from {', '.join(found)}"
        raise InputError(
            f"{file} has no parlss.Model, Stepper or Simulation named {name!r}; "
            + (remedy if found else "define `model = parlss.Model(…)` in it")
        )
    return found[name]


def as_model(model: object) -> System:
    if isinstance(model, str):
        return load_model(model)
    if not isinstance(model, System):
        raise InputError(f"the model must be a parlss.Model, Stepper or Simulation, not {model!r}")
    return model
