"""The steps of a model that cannot be traced: its Python is called at every stage."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parlss.compiler.runge_kutta import rk4_step
from parlss.core.arrays import Array
from parlss.core.errors import ComputationError, TimeIsUsed, describe
from parlss.core.layout import Layout, Parameters
from parlss.model.dynamics.differenced import RunOnly
from parlss.model.dynamics.parts import Pair, Setting
from parlss.model.signature import Signed


@dataclass(frozen=True)
class Interpreted(RunOnly):
    """Takes RK4 steps, or the steps of a map, with plain Python functions."""

    signed: Sequence[Signed]  # f, and then the objectives
    shape: tuple[int, ...]  # the shape of the state
    layout: Layout

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def objectives(self) -> int:
        return sum(function.size for function in self.signed[1:])

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [signed.function for signed in self.signed]

    def _values(self, states: Array, parameters: Sequence[Parameters], t: float) -> Pair:
        """Give f and the objectives, for each state with its parameters."""
        columns = []
        for function in self.signed:
            rows = zip(states.reshape(-1, *self.shape).copy(), parameters, strict=True)
            # np.array copies at once, in case the function returns one buffer every time.
            values = [np.array(function(u, p, t), dtype=float) for u, p in rows]
            columns.append(np.reshape(values, (len(states), -1)))
        return columns[0].reshape(states.shape), np.hstack([states[:, :0], *columns[1:]])

    @np.errstate(all="ignore")
    def evaluate(self, at: Setting, states: Array, first: int) -> Pair:
        """Give f and J at each state, or NaN if a made-up one is outside their domain."""
        p = self.layout.namespace(at.parameters.copy())
        f = np.full(states.shape, np.nan)
        objectives = np.full((len(states), self.objectives), np.nan)
        for j, u in enumerate(states):
            t = at.clock.time(first + j)
            try:
                f[j : j + 1], objectives[j : j + 1] = self._values(u[None], [p], t)
            except (ValueError, ArithmeticError, AssertionError, RuntimeError):
                continue
            except TimeIsUsed:
                raise
            except Exception as error:
                raise _failure(error, t) from error
        return f, objectives

    @np.errstate(all="ignore")
    def run(self, at: Setting, u: Array, p: Array, first: int, steps: int) -> Pair:
        parameters = [self.layout.namespace(row.copy()) for row in p]
        h = at.clock.dt
        t = at.clock.time(first)
        total = np.zeros((len(u), self.objectives))

        def evaluate(states: Array, share: float) -> Pair:
            return self._values(states, parameters, t + h * share)

        try:
            for step in range(first, first + steps):
                t = at.clock.time(step)
                u, mean = evaluate(u, 0.0) if at.is_discrete else rk4_step(evaluate, u, h)
                total += mean
        except OverflowError:  # `math` raises where NumPy gives inf; the caller reports both alike
            return np.full(u.shape, np.inf), total
        except TimeIsUsed:
            raise
        except Exception as error:
            raise _failure(error, t) from error
        return u, total / steps


def _failure(error: Exception, t: float) -> ComputationError:
    return ComputationError(f"the model raised {describe(error)} at t = {t:g}")
