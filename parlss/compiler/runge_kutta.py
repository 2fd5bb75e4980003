"""The classical Runge–Kutta method of fourth order, RK4, which steps every flow.

Each stage uses only the one before it. With the advances a and the weights b,

    x_0 = u,    x_{s+1} = u + h a_s f(x_s),    u ← u + h Σ b_s f(x_s),    mean of J = Σ b_s J(x_s).
"""

from collections.abc import Callable, Sequence
from typing import Any

RK4_ADVANCE = (0.5, 0.5, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


def rk4_step(evaluate: Callable[[Any, float], Any], u: Any, h: Any) -> tuple[Any, Any]:
    """Take one step with arrays, and give the next state and the step's mean objectives.

    `evaluate(x, share)` gives f and J at the state x, that share of the way through the step.
    """
    f, objectives = evaluate(u, 0.0)
    slope = RK4_WEIGHTS[0] * f
    mean = RK4_WEIGHTS[0] * objectives
    for advance, weight in zip(RK4_ADVANCE, RK4_WEIGHTS[1:], strict=True):
        f, objectives = evaluate(u + h * advance * f, advance)
        slope = slope + weight * f
        mean = mean + weight * objectives
    return u + h * slope, mean


def all_but_last_term(stages: Sequence[Any]) -> Any:
    """The end of a step without its last term, h b_3 f(x_3), from the four states x_s.

    A kernel that recovers the sum in this way need not store it, which saves three stores in seven.
    """
    return (stages[1] - stages[0] + 2.0 * stages[2] + stages[3]) * (1 / 3)
