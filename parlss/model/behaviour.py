"""What calling a user's function shows of it: noise, memory, and which arguments it reads."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from parlss.compiler.front.private_copy import PrivateCopy
from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError, InputError
from parlss.core.findings import Finding, Kind
from parlss.core.layout import Layout, Parameters
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.randomness import Randomness
from parlss.model.signature import TIME_NAMES, Signed

# These are relative. A simulator that draws random numbers must repeat itself to ROUNDING, as
# threaded libraries may sum in another order each time. Any other may differ by INNER_SOLVE, as it
# may start an inner solve from its last answer.
ROUNDING, INNER_SOLVE = 1e-14, 1e-7
# A memory that changes f by less than this share of its change nearby is an inner solve's
# tolerance, and no delay.
FORGETTABLE = 1e-3
# A function that stores something is run for this long, to see whether that comes back. It is some
# ten thousand calls of a small one.
MEMORY_SECONDS = 0.3
FOR_NOISE = (
    "Give its noise as parlss.Model(…, diffusion=g), or draw that from the `rng` of a "
    "parlss.Stepper(…, stochastic=True), or make it a parlss.Simulation, which takes any noise"
)


class Watched(Parameters):
    """Notes in a set each parameter's name that is used, or "*" if all are used at once."""

    __slots__ = ("_note",)

    def __init__(self, p: Parameters, read: set[str]) -> None:
        names = frozenset(vars(p))
        self._note = lambda name: None
        super().__init__(vars(p))
        self._note = lambda name: read.update({"*"} if name == "__dict__" else {name} & names)

    def __getattribute__(self, name: str) -> Any:
        object.__getattribute__(self, "_note")(name)
        return super().__getattribute__(name)

    def __getitem__(self, name: str) -> Any:
        self._note(name)
        return Parameters(object.__getattribute__(self, "__dict__"))[name]


def unread(varied: Sequence[str], read: set[str], layout: Layout) -> list[Finding]:
    used = {*read, *layout.owned_by(varied, read)}
    names = [name for name in varied if name not in used]
    if not names:
        return []
    message = (
        f"nothing reads the parameter {', '.join(names)}, so every derivative in it is zero; check "
        f"that the model takes it from p, as p.{names[0]}, and not from a global or a default"
    )
    return [Finding(Kind.UNREAD, message, parameters=names)]


def require_own_order(f: Signed, names: Sequence[str], read: set[str]) -> None:
    """Refuse a function written for SciPy, whose state or time would be given the parameters."""
    if f.order != "parlss" or read & set(names):
        return
    arguments = [*f.argument_names, "", "", ""]
    takes_values = f.takes_time and arguments[2] in names
    is_odeints = arguments[1] in TIME_NAMES or (takes_values and arguments[0] not in TIME_NAMES)
    is_solve_ivps = arguments[0] in (*TIME_NAMES, "_") and not arguments[1].startswith(("p", "the"))
    if is_odeints or is_solve_ivps:
        caller, keyword = ("odeint", ", tfirst=False") if is_odeints else ("solve_ivp", "")
        raise InputError(
            f"f takes ({', '.join(f.argument_names)}), as {caller} calls it, but a Model calls "
            f"f(u, p); use parlss.Model.from_scipy(f, u0, params, objectives{keyword})"
        )


def without_unused_time(function: Signed, call: Callable[[Signed], Any]) -> Signed:
    """Mark a function as ignoring the time, if it takes one that a trial `call` never uses."""
    if not function.takes_time:
        return function
    trial = replace(function, ignores_time=True)
    try:
        call(trial)
    except Exception:
        return function
    return trial


def require_no_noise(randomness: Randomness) -> None:
    if randomness.has_drawn():
        raise InputError(f"the model is not deterministic: it draws random numbers. {FOR_NOISE}")


def require_determinism(dynamics: Dynamics, u0: Array, steps: int, tolerance: float) -> None:
    first, second = (np.hstack(dynamics.advance(u0[None], np.array([0, steps]))) for _ in range(2))
    sizes = _sizes(first)
    if tolerance > ROUNDING:  # an inner solve's error is relative to the whole state
        sizes += sizes.mean()
    if dynamics.space.any(_differ(first, second, tolerance * sizes)):
        raise InputError(
            "the model is not deterministic: two runs from the same state differ by "
            f"{_sizes(first - second).max():.1e}. It has noise, or a memory such as a delay, which "
            f"belongs in the state. {FOR_NOISE}"
        )


def written_buffers(plain: Dynamics, copy: PrivateCopy, u0: Array, u1: Array) -> list[Any]:
    """Find the arrays that the functions write into, and refuse functions that remember calls.

    `plain` runs the functions of that copy.
    """

    def hashes() -> list[int]:
        return [hash(array.tobytes()) for array in copy.arrays]

    first = np.hstack(plain.evaluate(u0[None]))
    contents, earlier = copy.contents(), hashes()
    moved = plain.replace(parameters=plain.parameters * 1.001, start=0.37)
    other = np.hstack(moved.evaluate(u1[None]))
    changes = zip(copy.arrays, earlier, hashes(), strict=False)
    buffers = [array for array, before, after in changes if before != after]
    later = copy.contents()
    stores = buffers or len(later) != len(contents) or any(map(operator.is_not, later, contents))
    slack = FORGETTABLE * np.nan_to_num(abs(other - first))
    slack += INNER_SOLVE * (_sizes(first) + _sizes(first).mean())
    has_changed = _differ(first, np.hstack(plain.evaluate(u0[None])), slack)
    if stores and (has_changed or _remembers(plain, u0, slack)):
        raise InputError(
            "the model remembers its earlier calls, as a delay does, so f is no function of "
            "the state. Keep the past in the state: a delay can be a chain of variables, "
            "each relaxing to the one before"
        )
    if has_changed:
        raise InputError(f"the model is not deterministic: two calls at u0 differ. {FOR_NOISE}")
    return buffers


def _remembers(plain: Dynamics, u0: Array, slack: Array) -> bool:
    """Tell whether running the model changes what it gives at u0."""
    deadline = perf_counter() + MEMORY_SECONDS
    u = u0
    first = 0
    while perf_counter() < deadline:
        last = 8 + first * 3 // 2
        before = np.hstack(plain.evaluate(u0[None], last))
        try:
            u = plain.orbit(u, np.array([first, last]))[0][0]
        except ComputationError:  # the run itself will report it
            return False
        if _differ(before, np.hstack(plain.evaluate(u0[None], last)), slack):
            return True
        u = u if all_finite(u) else u0
        first = last
    return False


def _differ(first: Array, second: Array, slack: Array) -> bool:
    """Tell whether any entry that is finite in the first array differs by more than the slack."""
    with np.errstate(invalid="ignore"):
        return not (abs(first - second) <= slack)[np.isfinite(first)].all()


def _sizes(values: Array) -> Array:
    return np.nan_to_num(abs(values), posinf=0.0)
