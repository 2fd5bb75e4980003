"""`Model`: equations in Python, which parlss traces and compiles."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.arrays import Array, all_finite
from parlss.errors import InputError, describe
from parlss.findings import Finding
from parlss.model import behaviour
from parlss.model.compiling import compile_faithfully
from parlss.model.dynamics import Dynamics
from parlss.model.fidelity import nearby
from parlss.model.interpreted import Interpreted
from parlss.model.signature import Signed, signed, signed_as_in_scipy
from parlss.model.system import System, UndefinedAtStart
from parlss.tracing.surroundings import Surroundings
from parlss.tracing.trace import Subject
from parlss.values import real_array

CAUTIOUS_STEP = 0.1  # over the fastest rate at u0, for the checks of a model that has no step yet


class Model(System):
    """du/dt = f(u, p), a forced f(u, p, t), or with `discrete=True` the map u → f(u, p).

    With `own_step=True`, f returns the state of a flow one step of `dt` later. `objectives` maps
    names to functions J(u, p). `dt`, `time` and `spinup` are the defaults for runs of this model;
    those left out are chosen and reported.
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
        own_step: bool = False,
        name: str | None = None,
    ) -> None:
        objectives = {} if objectives is None else objectives
        if not isinstance(objectives, Mapping):
            raise InputError("objectives must map names to functions: {'z': lambda u, p: u[2]}")
        if own_step and (discrete or dt is None):
            raise InputError("own_step=True is for a flow; give its step as dt, and drop discrete")
        self.own_step = bool(own_step)
        self.is_complex = _is_complex(u0)
        if self.is_complex:
            u0 = np.stack([np.atleast_1d(np.real(u0)), np.atleast_1d(np.imag(u0))], axis=-1)
        own = signed("f", f, "u, p")
        name = name or getattr(own.function, "__name__", "model")
        super().__init__(u0, params, list(objectives), dt, time, spinup, discrete, name)
        self.f = f
        self._f = replace(own, complex_state=self.is_complex, gives_state=True)
        self._objectives = {
            name: replace(signed(f"objective {name!r}", J, "u, p"), complex_state=self.is_complex)
            for name, J in objectives.items()
        }

    @classmethod
    def from_scipy(
        cls,
        fun: Callable[..., Any],
        y0: Any,
        params: Mapping[str, Any] | None = None,
        objectives: Mapping[str, Callable[..., Any]] | None = None,
        tfirst: bool = True,
        **keywords: Any,
    ) -> "Model":
        """`fun(t, y, *values)` as `solve_ivp` calls it, or with `tfirst=False` as `odeint` does.

        The values are those of `params`, in order. The objectives are functions J(y, p), and the
        keywords are those of `Model`.
        """
        f = signed_as_in_scipy(fun, list(params or ()), tfirst)
        return cls(f, y0, params, objectives, **keywords)

    @property
    def has_field(self) -> bool:
        return not self.discrete and not self.own_step

    @property
    def takes_time(self) -> bool:
        return any(f.takes_time for f in (self._f, *self._objectives.values()))

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        u0 = self.u0.ravel()
        functions = [self._f, *(self._objectives[name] for name in objectives)]
        read = set().union(*(self._check(function, p) for function in functions))
        surroundings = Surroundings(function.function for function in functions)
        random_state = surroundings.random_state()
        plain = self._interpreted(functions, p, varied)
        plain.dt = dt or self.dt or _cautious_step(plain, u0)
        behaviour.require_no_noise(surroundings, random_state)
        buffers = behaviour.written_buffers(plain, surroundings, u0, nearby(u0))
        subject = self._subject(functions, surroundings, buffers)
        found = compile_faithfully(subject, plain, varied, u0, is_flow=not self.discrete)
        behaviour.require_no_noise(surroundings, random_state)
        if not isinstance(found, str):
            entries = found.code.read_entries
            read = {n for n in varied if entries.intersection(self.layout.entries([n]).tolist())}
            return found, behaviour.unread(varied, read)
        functions = [behaviour.without_unused_time(f, self._caller(p)) for f in functions]
        message = (
            "the model cannot be traced, so it runs in Python with finite differences, hundreds "
            f"of times slower and less exact: {found}. To make it fast, write it with NumPy "
            "operations alone"
        )
        findings = [Finding("tracing", message), *behaviour.unread(varied, read)]
        return self._interpreted(functions, p, varied), findings

    def _subject(
        self, functions: Sequence[Signed], surroundings: Surroundings, buffers: Sequence[Any] = ()
    ) -> Subject:
        layout = self.layout
        scalars = frozenset(
            layout.slices[n].start for n, shape in layout.shapes.items() if not shape
        )
        return Subject(
            functions, self.u0.shape, layout.size, layout.namespace, scalars, surroundings, buffers
        )

    def _interpreted(self, functions: list[Signed], p: Array, varied: Sequence[str]) -> Interpreted:
        is_forced = any(f.takes_time and not f.ignores_time for f in functions)
        plain = Interpreted(functions, self.u0.shape, self.layout, discrete=not self.has_field)
        dilates = not self.discrete and not is_forced
        return plain.replace(parameters=p, varied=list(varied), dilates=dilates)

    def _caller(self, p: Array) -> Callable[[Signed], Any]:
        return lambda f: f(self.u0.copy(), self.layout.namespace(p.copy()), 0.0)

    def _check(self, function: Signed, p: Array) -> set[str]:
        """The parameters that it reads. Refuses it unless it gives finite numbers at u0."""
        label = function.label
        read: set[str] = set()
        watched = behaviour.watching(self.layout.namespace(p.copy()), read)
        try:
            with np.errstate(all="ignore"):
                value = function(self.u0.copy(), watched, 0.0)
        except Exception as error:
            kind = UndefinedAtStart if isinstance(error, ArithmeticError) else InputError
            raise kind(f"{label} raised {describe(error)}") from error
        finally:
            if function is self._f:
                behaviour.require_own_order(function, list(self.params), read)
        array = real_array(f"the value of {label}", value, finite=False)
        if value is None or not all_finite(array):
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
        return read


def _is_complex(u0: Any) -> bool:
    try:
        return np.iscomplexobj(u0)
    except ValueError:  # ragged, which `System` reports
        return False


def _cautious_step(plain: Dynamics, u0: Array) -> float:
    rate = plain.fastest_rate(u0, np.where(u0, abs(u0), abs(u0).max() or 1.0))
    return CAUTIOUS_STEP / rate if rate else CAUTIOUS_STEP
