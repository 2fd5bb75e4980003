"""How a user's function wants to be called."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from parlss.core.errors import InputError, TimeIsUsed
from parlss.model.state_form import StateForm, numpy_of

TIME_NAMES = ("t", "time", "_t", "t_")


@dataclass(frozen=True)
class Signed:
    """Wraps a user's function, so that parlss can call it on a real state, with the time last."""

    label: str  # for messages
    function: Callable[..., Any]
    takes_time: bool
    order: str = "parlss"  # or "solve_ivp" or "odeint", which also spread the parameters
    # It has ignored the time so far, and is given one that cannot be used.
    ignores_time: bool = False
    form: StateForm | None = None  # of a state that is no real array
    gives_state: bool = False
    size: int = 1  # the number of entries in its value

    def __call__(self, u: Any, p: Any, *rest: Any, **keywords: Any) -> Any:
        if not self.ignores_time:
            return self._call(u, p, *rest, **keywords)
        time = UnusableTime()
        try:
            return self._call(u, p, *rest[:-1], time, **keywords)
        finally:
            if time.is_used:  # whatever the user's code made of the error
                raise TimeIsUsed(f"{self.label} reads the time")

    def _call(self, u: Any, p: Any, *rest: Any, **keywords: Any) -> Any:
        state = self.form.opened(u) if self.form else u
        if self.order == "parlss":
            value = self.function(state, p, *(rest if self.takes_time else rest[:-1]), **keywords)
        elif self.order == "solve_ivp":
            value = self.function(*rest, state, *p)
        else:
            value = self.function(state, *rest, *p)
        return self.form.joined(value, numpy_of(u)) if self.form and self.gives_state else value

    @property
    def argument_names(self) -> list[str]:
        try:
            return list(inspect.signature(self.function).parameters)
        except ValueError:
            return []


class UnusableTime:
    """Stands for the time in a function that seems to ignore it. Every use is an error."""

    is_used = False


def _use(time: UnusableTime, *arguments: Any, **keywords: Any) -> Any:
    time.is_used = True
    raise TimeIsUsed


_CONVERSIONS = "float index bool repr str format hash array neg abs round getattr"
_COMPARISONS = "eq ne lt le gt ge"
_ARITHMETIC = "add sub mul truediv floordiv mod pow radd rsub rmul rtruediv rfloordiv rmod rpow"
for _name in f"{_CONVERSIONS} {_COMPARISONS} {_ARITHMETIC}".split():
    setattr(UnusableTime, f"__{_name}__", _use)


def signed(what: str, function: Any, usual: str, keyword: str = "") -> Signed:
    """Find out from its signature how to call a function.

    `usual` names the arguments before t, and `keyword` one that it gets by name.
    """
    if isinstance(function, Signed):
        return function
    function = python_function(what, function, usual)
    count = usual.count(",") + 1
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions may have none
        return Signed(what, function, False)
    extra = [x for x in signature.parameters.values() if x.name != keyword][count:]
    named = {keyword: None} if keyword else {}
    timed = bool(extra) and extra[0].kind <= extra[0].POSITIONAL_OR_KEYWORD
    timed = timed and (extra[0].default is extra[0].empty or extra[0].name in TIME_NAMES)
    try:
        signature.bind(*[None] * (count + 1 if timed else count), **named)
    except TypeError:
        remedy = "; for SciPy's forms use parlss.Model.from_scipy" if what == "f" and extra else ""
        last = f", {keyword}" if keyword else ""
        raise InputError(
            f"{what} must take ({usual}{last}) or ({usual}, t{last}), not {signature}{remedy}"
        ) from None
    return Signed(what, function, timed)


def signed_as_in_scipy(function: Any, names: list[str], tfirst: bool) -> Signed:
    usual = ", ".join(["t, y" if tfirst else "y, t", *names])
    found = Signed(
        "f", python_function("fun", function, usual), True, "solve_ivp" if tfirst else "odeint"
    )
    given = found.argument_names
    try:
        if given:
            inspect.signature(found.function).bind(*[None] * (2 + len(names)))
    except TypeError:
        raise InputError(
            f"fun must take ({usual}), a value for each of `params`, not ({', '.join(given)})"
        ) from None
    first, second = given[:2] if len(given) > 1 else ("", "")
    state, time = (second, first) if tfirst else (first, second)
    if state in TIME_NAMES and time not in TIME_NAMES:
        raise InputError(f"fun takes ({', '.join(given)}), not ({usual}); pass tfirst={not tfirst}")
    value_names = given[2 : 2 + len(names)]
    if value_names != names and sorted(value_names) == sorted(names):
        raise InputError(
            f"fun takes ({', '.join(given)}), but gets the values as ({usual}); put `params` in "
            "the order of its arguments"
        )
    return found


def python_function(what: str, function: Any, usual: str) -> Callable[..., Any]:
    """Give the function itself, or the one that Numba compiled it from."""
    if not callable(function):
        raise InputError(f"{what} must be a function of ({usual}), not {function!r}")
    is_numbas = type(function).__module__.startswith("numba")
    return getattr(function, "py_func", function) if is_numbas else function
