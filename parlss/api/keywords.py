"""Every option, once: its type and its meaning.

Editors, mypy, `help`, the command's flags and the tables of docs/options.md all read these classes.
`core/options.py` has the defaults. None always stands for the default.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypedDict, TypeVar, get_args, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])
Path = str | os.PathLike[str]
Names = str | Sequence[str]


@dataclass(frozen=True)
class About:
    meaning: str
    default: str = ""
    word: str | None = None  # for its value on the command line; None for a switch or a choice
    has_flag: bool = True


_MODELS = "the model's, else chosen"
_BUDGET = "60, or no limit if runs is given"


class Running(TypedDict, total=False):
    set: Annotated[
        Mapping[str, Any] | None,
        About(
            "change a parameter; repeatable; also b=8/3, F=1,2,3, F[3]=8, F[2:5]=8 and F=FILE; in "
            "Python a dictionary",
            word="NAME=VALUE",
        ),
    ]
    time: Annotated[float | None, About("length of each trajectory", _MODELS, "T")]
    dt: Annotated[float | None, About("time step", _MODELS, "H")]
    spinup: Annotated[float | None, About("time discarded at the start", _MODELS, "T0")]
    seed: Annotated[int | None, About("perturbs the starts; with 0, the first is u0", "0", "S")]
    progress: Annotated[
        bool | None,
        About(
            "a line on a terminal, or ever rarer ones in a log",
            "off; on in a command",
            has_flag=False,
        ),
    ]


class Space(TypedDict, total=False):
    space_ranks: Annotated[
        int | None, About("ranks for each copy of a parallel simulator", "1", "K")
    ]


class Solver(TypedDict, total=False):
    alpha: Annotated[float | None, About("weight of the time dilation", "100", "A")]
    block: Annotated[int | None, About("steps in a block", "about one Lyapunov time", "K")]
    solver: Annotated[
        Literal["petsc", "direct", "auto"] | None,
        About("what solves the KKT system", "auto: PETSc where it is installed and can start"),
    ]
    petsc_options: Annotated[
        Names | None, About("for PETSc; in a command, all that follows --", has_flag=False)
    ]


class Method(TypedDict, total=False):
    objective: Annotated[Names | None, About("which objectives", "all", "J,K")]
    response: Annotated[
        Literal["auto", "shadowing", "full"] | None,
        About(
            "auto finds the true slope; full adds the unstable part to shadowing",
            "shadowing; auto for a Simulation or a stochastic Stepper",
        ),
    ]
    tolerance: Annotated[
        float | None,
        About(
            "under auto, stop at this standard error, relative to the slope or an array's norm",
            "0.02",
            "R",
        ),
    ]
    budget: Annotated[
        float | None, About("under auto, stop by then in any case", _BUDGET, "SECONDS")
    ]
    runs: Annotated[int | None, About("under auto, start at most this many runs", "no limit", "N")]
    span: Annotated[
        Mapping[str, float] | None,
        About(
            "under auto, give the slope across this half-width; repeatable; in Python a dictionary",
            "chosen",
            "NAME=H",
        ),
    ]
    check: Annotated[bool | None, About("a short brute force beside each derivative", "on")]
    scheme: Annotated[
        str | None,
        About(
            "shooting, subspace, trapezoid, or auto for the cheapest",
            "shooting; subspace for a Stepper; trapezoid for a trajectory with every step",
        ),
    ]
    mode: Annotated[
        Literal["tangent", "adjoint", "auto"] | None,
        About("a solve for each parameter value, or for each objective", "auto: the fewer"),
    ]
    window: Annotated[
        Literal["none", "hann", "taper"] | None,
        About("weights of the average", "taper, which fades the first and last eighth"),
    ]
    regularization: Annotated[
        float | Literal["auto"] | None,
        About("γ, which lets the shadow jump near-tangencies", "auto", "GAMMA"),
    ]
    directions: Annotated[
        int | None, About("tangents that subspace carries", "from the Lyapunov spectrum", "M")
    ]
    trajectories: Annotated[
        int | Literal["auto"] | None,
        About("independent trajectories to average, or auto for one on each rank", "1", "N"),
    ]


class Outputs(TypedDict, total=False):
    output: Annotated[Path | None, About("keep the result", word="FILE.h5")]
    plot: Annotated[Path | None, About("draw it, as .png, .pdf, .svg or .jpg", word="FILE")]


class Files(Outputs, total=False):
    trajectory: Annotated[
        Any,
        About(
            "your own states, with no spin-up; in Python also an array, a data frame or a result "
            "of solve_ivp",
            word="FILE",
        ),
    ]


class Saving(TypedDict, total=False):
    checkpoint: Annotated[Path | None, About("save work here, and resume from it", word="DIR")]


class Engine(TypedDict, total=False):
    executor: Annotated[
        Any,
        About("a concurrent.futures executor for a Simulation's runs", "the ranks", has_flag=False),
    ]


class Asking(TypedDict, total=False):
    wrt: Annotated[Names | None, About("which parameters, or entries such as k[0]", "all", "A,B")]
    json: Annotated[bool | None, About("print one JSON object, and nothing else", "off")]


class LyapunovOptions(Running, Space, total=False):
    pass


class ShadowOptions(Running, Solver, Files, total=False):
    pass


class SweepOptions(Running, Method, Saving, Engine, Solver, Space, total=False):
    pass


class SolveOptions(SweepOptions, Files, Asking, total=False):
    fields: Annotated[bool | None, About("keep u, v and η too", "off")]


class SearchOptions(Running, Saving, Engine, Space, Outputs, Asking, total=False):
    tolerance: Annotated[
        float | None,
        About(
            "the error that simulation may leave in the parameters: in a fit, over their standard "
            "error; in a minimum, over the distance moved",
            "0.5 and 0.02",
            "R",
        ),
    ]
    budget: Annotated[float | None, About("stop by then in any case", _BUDGET, "SECONDS")]
    runs: Annotated[int | None, About("start at most this many runs", "no limit", "N")]


def described(options: type) -> dict[str, tuple[Any, About]]:
    """Give the type and the description of each option of this class, by name."""
    hints = get_type_hints(options, include_extras=True)
    return {name: get_args(hint) for name, hint in hints.items()}


def sentence(about: About) -> str:
    return f"{about.meaning} (default: {about.default})" if about.default else about.meaning


def takes(options: type) -> Callable[[Function], Function]:
    """Spells a function's `**options` out, in its signature and its docstring."""

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        lines = [inspect.cleandoc(function.__doc__ or ""), ""]
        for name, (kind, about) in described(options).items():
            keyword = inspect.Parameter.KEYWORD_ONLY
            own.append(inspect.Parameter(name, keyword, default=None, annotation=kind))
            lines.append(textwrap.fill(f"{name}: {sentence(about)}", 92, subsequent_indent="    "))
        vars(function)["__signature__"] = signature.replace(parameters=own)
        function.__doc__ = "\n".join(lines)
        return function

    return decorate
