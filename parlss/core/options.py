"""The options of a run, with their defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Options:
    """Holds checked options, which `api/keywords.py` describes.

    None leaves the choice to the model, or to parlss.
    """

    wrt: Any = None
    objective: Any = None
    set: Mapping[str, Any] = field(default_factory=dict)
    time: float | None = None
    dt: float | None = None
    spinup: float | None = None
    alpha: float = 100.0
    scheme: str | None = None
    mode: str = "auto"
    window: str = "taper"
    regularization: Any = "auto"
    solver: str = "auto"
    block: int | None = None
    directions: int | None = None
    trajectories: Any = 1  # or "auto", which `compute` resolves
    seed: int = 0
    trajectory: Any = None
    output: Any = None
    fields: bool = False
    plot: Any = None
    checkpoint: Any = None
    json: bool = False
    progress: bool = False
    petsc_options: Sequence[str] = ()
    response: str = "shadowing"
    space_ranks: int = 1
    check: bool = True
    tolerance: float = 0.02
    budget: float = 60.0  # infinite if only `runs` was given
    runs: int | None = None
    executor: Any = None
    span: Mapping[str, float] = field(default_factory=dict)
