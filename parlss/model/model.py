"""`Model`: equations in Python, which parlss traces and compiles."""

import importlib.util
import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, Literal

import numpy as np

from parlss.compiler.front.private_copy import PrivateCopy
from parlss.compiler.front.trace import Subject
from parlss.core.arrays import Array, all_finite
from parlss.core.errors import InputError, describe
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout, Parameters
from parlss.core.values import real_array
from parlss.model import behaviour
from parlss.model.diffusion import CLOCK, Heun
from parlss.model.dynamics.blockwise import blockwise_dynamics
from parlss.model.dynamics.compiling import compile_faithfully
from parlss.model.dynamics.derivative_check import parameter_corners, with_right_derivatives
from parlss.model.dynamics.differenced import by_differences
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.fidelity import nearby
from parlss.model.dynamics.interpreted import Interpreted
from parlss.model.dynamics.noisy import clock_entries, noisy_dynamics
from parlss.model.dynamics.parts import Clock, Traits
from parlss.model.dynamics.velocity import fastest_rate
from parlss.model.randomness import Randomness
from parlss.model.signature import Signed, signed, signed_as_in_scipy
from parlss.model.state_form import StateForm
from parlss.model.system import System, UndefinedAtStart

# A model that has no step yet is checked with this step over its fastest rate at u0.
CAUTIOUS_STEP = 0.1

_JAX_REMEDY = 'pass backend="jax" to the Model, as it is written in JAX'


class Model(System):
    """du/dt = f(u, p), a forced f(u, p, t), or with `discrete=True` the map u → f(u, p).

    With `own_step=True`, f returns the state of a flow one step of `dt` later. `objectives` maps
    names to functions J(u, p) of one number or an array, and `derived` to functions g(mean, p) of
    their means. `dt`, `time` and `spinup` are the defaults for runs of this model;
    those left out are chosen and reported. With `backend="jax"` the functions are written in JAX,
    which then compiles and differentiates them. With `diffusion=g` it is Itô's du = f dt + g dW,
    where g(u, p) has the shape of u, or one more axis for noises that the variables share.
    """

    backend = "numpy"
    _diffusion: Signed | None = None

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
        backend: Literal["numpy", "jax"] = "numpy",
        derived: Mapping[str, Callable[..., Any]] | None = None,
        diffusion: Callable[..., Any] | None = None,
    ) -> None:
        self.backend = _checked_backend(backend)
        objectives = {} if objectives is None else objectives
        if not isinstance(objectives, Mapping):
            raise InputError("objectives must map names to functions: {'z': lambda u, p: u[2]}")
        if own_step and (discrete or dt is None):
            raise InputError("own_step=True is for a flow; give its step as dt, and drop discrete")
        self.own_step = bool(own_step)
        if diffusion is not None and (discrete or own_step):
            raise InputError(
                "diffusion= is for du/dt; a noisy map or time step is a "
                "parlss.Stepper(…, stochastic=True)"
            )
        if diffusion is not None:
            self._diffusion = signed("the diffusion", diffusion, "u, p")
        own = signed("f", f, "u, p")
        name = name or getattr(own.function, "__name__", "model")
        super().__init__(u0, params, list(objectives), dt, time, spinup, discrete, name, derived)
        self.f = f
        self._f = replace(own, form=self.form, gives_state=True)
        self._objectives = {
            name: replace(signed(f"objective {name!r}", J, "u, p"), form=self.form)
            for name, J in objectives.items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Accept the pickles of releases before 0.4, which marked a complex state by a flag."""
        vars(self).update(state)
        if state.get("is_complex"):
            self.form = StateForm.of(self.u0[..., 0] * 1j)
            self._f = replace(self._f, form=self.form)
            self._objectives = {n: replace(J, form=self.form) for n, J in self._objectives.items()}

    @property
    def is_complex(self) -> bool:
        return bool(self.form and any(self.form.is_complex))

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
        return self.takes_any_step and not self._diffusion

    @property
    def takes_any_step(self) -> bool:
        return not self.discrete and not self.own_step

    @property
    def takes_time(self) -> bool:
        functions = self._f, self._diffusion, *self._objectives.values()
        return any(f.takes_time for f in functions if f)

    def dynamics(
        self, p: Array, varied: Sequence[str], objectives: Sequence[str], dt: float | None = None
    ) -> tuple[Dynamics, list[Finding]]:
        functions = [self._f, *(self._objectives[name] for name in objectives)]
        named: Callable[[Array], Parameters] = self.layout.namespace
        calls: list[Any] = [None] * len(functions)
        make = self._dynamics_in_numpy
        if self.backend == "jax":
            from parlss.model.dynamics import jax_equations

            jax_equations.require_double_precision()
            named = partial(jax_equations.namespace, self.layout)
            calls = [jax_equations.in_jax(function) for function in functions]
            make = self._dynamics_in_jax
        checked = [
            self._check(x, named(p.copy()), y) for x, y in zip(functions, calls, strict=True)
        ]
        shapes, reads = zip(*checked, strict=True)
        functions = [replace(x, size=math.prod(y)) for x, y in zip(functions, shapes, strict=True)]
        if self._diffusion:
            return self._with_noise(self._diffusion, named(p.copy()), p, varied, objectives, dt)
        statistics = Layout(dict(zip(objectives, shapes[1:], strict=True)))
        interpreted = partial(self._interpreted, p, varied, statistics, dt or self.dt)
        return make(functions, interpreted, p, varied, set().union(*reads))

    def _with_noise(
        self,
        g: Signed,
        named: Parameters,
        p: Array,
        varied: Sequence[str],
        objectives: Sequence[str],
        dt: float | None,
    ) -> tuple[Dynamics, list[Finding]]:
        """Make the dynamics of a noisy flow, by way of the map that takes one of its steps."""
        dt = dt or self.dt
        heun = Heun.of(self._f, g, self.u0, list(self.params), named)
        clock = Clock(dt or self._interpreted(p, [], Layout({}), None, [self._f]).dt)
        params = self.layout.for_user(p) | {CLOCK: clock_entries(clock)}
        observed = {name: heun.objective(self._objectives[name]) for name in objectives}
        as_map = Model(heun.map(), self.u0, params, observed, discrete=True)
        as_map.backend = self.backend
        as_map.may_have_gaps = self.may_have_gaps
        of_map, findings = as_map.dynamics(as_map.parameter_values({}), varied, objectives)
        return noisy_dynamics(of_map, self.layout, clock.dt, self.takes_time), findings

    def _dynamics_in_numpy(
        self,
        functions: list[Signed],
        interpreted: Callable[..., Dynamics],
        p: Array,
        varied: Sequence[str],
        read: set[str],
    ) -> tuple[Dynamics, list[Finding]]:
        u0 = self.u0.ravel()
        randomness = Randomness(function.function for function in functions)
        copy = PrivateCopy()
        trial = interpreted(self._on_trial(functions, copy, p))
        behaviour.require_no_noise(randomness)
        buffers = behaviour.written_buffers(trial, copy, u0, nearby(u0))
        plain = interpreted(functions, trial.dt)
        subject = self._subject(functions, buffers)
        found = compile_faithfully(subject, plain, varied, u0)
        behaviour.require_no_noise(randomness)
        if not isinstance(found, str):
            entries = found.read_entries
            read = {n for n in varied if entries.intersection(self.layout.entries([n]).tolist())}
            return found.dynamics, [*found.findings, *behaviour.unread(varied, read, self.layout)]
        if not self.is_known_forced:
            functions = [behaviour.without_unused_time(f, self._caller(p)) for f in functions]
        remedy = _JAX_REMEDY if _uses_jax(functions[0]) else "write it with NumPy operations alone"
        message = (
            "the model cannot be traced, so it runs in Python with finite differences, hundreds "
            f"of times slower and less exact: {found}. To make it fast, {remedy}"
        )
        findings = [Finding(Kind.UNTRACED, message), *behaviour.unread(varied, read, self.layout)]
        findings += parameter_corners(plain, varied, u0)
        return interpreted(functions, trial.dt), findings

    def _dynamics_in_jax(
        self,
        functions: list[Signed],
        interpreted: Callable[..., Dynamics],
        p: Array,
        varied: Sequence[str],
        read: set[str],
    ) -> tuple[Dynamics, list[Finding]]:
        from parlss.model.dynamics import jax_equations

        u0 = self.u0.ravel()
        randomness = Randomness(function.function for function in functions)
        wrapped = [jax_equations.in_jax(function) for function in functions]
        equations = jax_equations.Equations(wrapped, self.u0, self.layout, p)
        behaviour.require_no_noise(randomness)
        dynamics = blockwise_dynamics(equations, interpreted(equations.for_numpy(wrapped)))
        found = with_right_derivatives(dynamics, varied, u0)
        if found is None:
            raise InputError(
                "JAX's derivatives of the model are not those of its own differences; look for a "
                "stop_gradient, a custom derivative, or a jnp.where that hides a NaN"
            )
        findings = found[1] + behaviour.unread(varied, read, self.layout)
        if not equations.has_adjoint and len(self.layout.entries(varied)) > len(varied):
            message = (
                "JAX cannot reverse a while_loop, so each entry of an array costs a tangent; for "
                "an adjoint, give the loop a fixed count with lax.scan, or use lax.custom_root"
            )
            findings.append(Finding(Kind.NO_ADJOINT, message))
        return found[0], findings

    def _on_trial(self, functions: list[Signed], copy: PrivateCopy, p: Array) -> list[Signed]:
        """Give private copies of the functions if possible, so that trials leave no trace."""
        try:
            copies = _copied(functions, copy)
            with np.errstate(all="ignore"):
                for function in copies:
                    self._caller(p)(function)
        except Exception:  # they lean on something that cannot be copied
            return functions
        return copies

    def _subject(self, functions: Sequence[Signed], buffers: Sequence[Any] = ()) -> Subject:
        layout = self.layout
        scalars = frozenset(
            layout.slices[n].start for n, shape in layout.shapes.items() if not shape
        )
        copied = partial(_copied, functions)
        return Subject(copied, self.u0.shape, layout.size, layout.namespace, scalars, buffers)

    def _interpreted(
        self,
        p: Array,
        varied: Sequence[str],
        statistics: Layout,
        given_dt: float | None,
        functions: list[Signed],
        dt: float | None = None,
    ) -> Dynamics:
        """Make the dynamics that call these functions in Python.

        With no step, it takes a short one.
        """
        steps = Interpreted(functions, self.u0.shape, self.layout)
        is_forced = any(f.takes_time and not f.ignores_time for f in functions)
        traits = Traits(not self.discrete, has_field=self.takes_any_step, is_forced=is_forced)
        derivatives = by_differences(steps, self.layout, varied)
        plain = Dynamics(steps, derivatives, traits, self.layout, statistics, p)
        return plain.replace(dt=dt or given_dt or _cautious_step(plain, self.u0.ravel()))

    def _caller(self, p: Array) -> Callable[[Signed], Any]:
        return lambda f: f(self.u0.copy(), self.layout.namespace(p.copy()), 0.0)

    def _check(
        self, function: Signed, p: Parameters, call: Any
    ) -> tuple[tuple[int, ...], set[str]]:
        """Call a function at u0, where it must be finite, or else `call` in its place.

        Give its shape, and the parameters that it reads.
        """
        label = function.label
        read: set[str] = set()
        watched = behaviour.Watched(p, read)
        try:
            with np.errstate(all="ignore"):
                value = (call or function)(self.u0.copy(), watched, 0.0)
        except Exception as error:
            kind = UndefinedAtStart if isinstance(error, ArithmeticError) else InputError
            remedy = f"; {_JAX_REMEDY}" if not call and _uses_jax(function) else ""
            raise kind(f"{label} raised {describe(error)}{remedy}") from error
        finally:
            if function is self._f:
                behaviour.require_own_order(function, list(self.params), read)
        array = real_array(f"the value of {label}", value, finite=False)
        may_be_nan = self.may_have_gaps and function is not self._f
        if value is None or not (all_finite(array) or may_be_nan):
            raise UndefinedAtStart(
                f"{label} returns {reprlib.repr(value)} at u0, not finite numbers; check it, "
                "u0 and the parameters"
            )
        shape = array.shape
        if not array.size:
            raise InputError(f"{label} returns an empty array; check its slices")
        if function is self._f and (shape or (1,)) != self.u0.shape:
            raise InputError(
                f"f returned shape {shape}, but u0 has shape {self.u0.shape}; "
                "return one value for each variable"
            )
        return shape if array.size > 1 else (), read


def _checked_backend(backend: str) -> str:
    if backend not in ("numpy", "jax"):
        raise InputError(f'backend must be "numpy" or "jax", not {backend!r}')
    if backend == "jax" and not importlib.util.find_spec("jax"):
        raise InputError(
            'backend="jax" needs JAX, and so Python 3.11 or later; install parlss with its `jax` '
            'extra, as in `pip install ".[jax]"`'
        )
    return backend


def _uses_jax(signed: Signed) -> bool:
    """Tell whether JAX has wrapped the function, or the function names one of JAX's modules."""
    function = signed.function
    names = getattr(getattr(function, "__code__", None), "co_names", ())
    scope = getattr(function, "__globals__", {})
    modules = [scope[x].__name__ for x in names if isinstance(scope.get(x), ModuleType)]
    return any(x.split(".")[0] in ("jax", "jaxlib") for x in (type(function).__module__, *modules))


def _copied(functions: Sequence[Signed], copy: PrivateCopy) -> list[Signed]:
    return [replace(signed, function=copy.of(signed.function)) for signed in functions]


def _cautious_step(plain: Dynamics, u0: Array) -> float:
    rate = fastest_rate(plain, u0, np.where(u0, abs(u0), abs(u0).max() or 1.0))
    return CAUTIOUS_STEP / rate if rate else CAUTIOUS_STEP
