"""`Model`: equations in Python, which parlss traces and compiles."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parlss.arrays import Array
from parlss.errors import InputError, describe
from parlss.findings import Finding
from parlss.model.compiled import Compiled
from parlss.model.dynamics import Dynamics
from parlss.model.fidelity import require_determinism, same_values
from parlss.model.interpreted import Interpreted
from parlss.model.signature import Signed, signed
from parlss.model.system import System, UndefinedAtStart
from parlss.tracing.code import Code
from parlss.tracing.trace import trace
from parlss.values import real_array


class Model(System):
    """du/dt = f(u, p), a forced f(u, p, t), or with `discrete=True` the map u → f(u, p).

    `objectives` maps names to functions J(u, p). `dt`, `time` and `spinup` are the defaults for
    runs of this model; those left out are chosen and reported.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        u0: Any,
        params: Mapping[str, Any] | None = None,
        objectives: Mapping[str, Callable[..., Any]] | None = None,
        dt: float | None = None,
        *,
        time: float | None = None,
        spinup: float | None = None,
        discrete: bool = False,
        name: str | None = None,
    ) -> None:
        if not isinstance(objectives, Mapping):
            raise InputError("objectives must map names to functions: {'z': lambda u, p: u[2]}")
        name = name or getattr(f, "__name__", "model")
        super().__init__(u0, params, list(objectives), dt, time, spinup, discrete, name)
        self.f = f
        self._f = signed("f", f, "u, p")
        self._objectives = {n: signed(f"objective {n!r}", j, "u, p") for n, j in objectives.items()}
        self._code: dict[tuple[tuple[str, ...], ...], Code] = {}

    @property
    def has_field(self) -> bool:
        return not self.discrete

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str]
    ) -> tuple[Dynamics, list[Finding]]:
        functions = [self._f, *(self._objectives[name] for name in objectives)]
        for function in functions:
            self._check(function, p)
        plain = Interpreted(functions, self.u0.shape, self.layout, self.discrete)
        plain = plain.replace(parameters=p, varied=list(varied))
        key = (tuple(varied), tuple(objectives))
        forced = any(function.takes_time for function in functions)
        # Code from an earlier call is stale if a global that the functions read has changed.
        for is_fresh in (False, True) if key in self._code else (True,):
            try:
                if is_fresh:
                    self._code[key] = self._compile(functions, varied)
            except Exception as error:
                reason = describe(error).removeprefix("Untraceable: ")
                break
            compiled = Compiled(self._code[key], p, self.discrete, forced)
            if same_values(compiled, plain, self.u0.ravel()):
                return compiled, []
            del self._code[key]
            reason = "its trace gives other values than it does"
        require_determinism(plain.field, self.u0.ravel(), steps=1)
        message = (
            "the model cannot be traced, so it runs in Python with finite differences, hundreds "
            f"of times slower and less exact: {reason}. To make it fast, write it with NumPy "
            "operations alone"
        )
        return plain, [Finding("tracing", message)]

    def _compile(self, functions: Sequence[Signed], varied: Sequence[str]) -> Code:
        traced = trace(functions, self.u0.shape, self.layout.size, self.layout.namespace)
        if len(traced.outputs) != self.u0.size + len(functions) - 1:
            raise ValueError("it returns another shape when traced")
        return Code(traced, self.layout.size, self.layout.entries(varied))

    def _check(self, function: Signed, p: Array) -> None:
        """Refuse a function that gives no finite numbers of the right shape at u0."""
        label = function.label
        try:
            with np.errstate(all="ignore"):
                value = function(self.u0.copy(), self.layout.namespace(p.copy()), 0.0)
        except Exception as error:
            kind = UndefinedAtStart if isinstance(error, ArithmeticError) else InputError
            raise kind(f"{label} raised {describe(error)}") from error
        array = real_array(f"the value of {label}", value, finite=False)
        if value is None or not np.isfinite(array).all():
            raise UndefinedAtStart(
                f"{label} returns {reprlib.repr(value)} at u0, not finite numbers; check it, "
                "u0 and the parameters"
            )
        shape = array.shape
        if function is not self._f and array.size != 1:
            raise InputError(f"{label} must return one number, not shape {shape}; sum or index")
        if function is self._f and (shape or (1,)) != self.u0.shape:
            raise InputError(
                f"f returned shape {shape}, but u0 has shape {self.u0.shape}; "
                "return one value for each variable"
            )
