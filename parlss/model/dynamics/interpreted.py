"""The dynamics of a model that cannot be traced: its Python is called at every step."""

from collections.abc import Sequence

import numpy as np

from parlss.compiler.scalars.stepping import RK4_ADVANCE, RK4_WEIGHTS
from parlss.core.arrays import Array
from parlss.core.errors import ComputationError, TimeIsUsed, describe
from parlss.core.layout import Layout
from parlss.model.dynamics.differenced import Differenced
from parlss.model.signature import Signed


class Interpreted(Differenced):
    """RK4, or a map, on plain Python functions: f first, then the objectives."""

    def __init__(
        self, functions: Sequence[Signed], shape: tuple[int, ...], layout: Layout, discrete: bool
    ) -> None:
        self.signed = functions
        self._shape = shape
        self.layout = layout
        self.functions = [signed.function for signed in functions]
        self.size = int(np.prod(shape))
        self.objectives = sum(function.size for function in functions[1:])
        self.discrete = discrete
        self.has_field = not discrete

    @np.errstate(all="ignore")
    def evaluate(self, states: Array, first: int = 0) -> tuple[Array, Array]:
        p = self.layout.namespace(self.parameters.copy())
        rows = np.empty((len(states), self.size + self.objectives))
        for j, u in enumerate(states.reshape(-1, *self._shape)):
            t = self.start + (first + j) * self.dt
            try:
                rows[j, : self.size] = np.asarray(self.signed[0](u.copy(), p, t)).ravel()
                i = self.size
                for function in self.signed[1:]:
                    rows[j, i : i + function.size] = np.asarray(function(u.copy(), p, t)).ravel()
                    i += function.size
            except (ValueError, ArithmeticError, AssertionError, RuntimeError):
                rows[j] = np.nan  # the state is outside the function's domain
            except TimeIsUsed:
                raise
            except Exception as error:
                raise ComputationError(
                    f"the model raised {describe(error)} at t = {t:g}"
                ) from error
        return rows[:, : self.size], rows[:, self.size :]

    def run(self, u: Array, p: Array, first: int, steps: int) -> tuple[Array, Array]:
        namespaces = [self.layout.namespace(row.copy()) for row in p]
        h = self.dt
        total = np.zeros((len(u), self.objectives))

        def stage(x: Array, t: float, weight: float) -> Array:
            values = []
            for function in self.signed:
                rows = zip(x.reshape(-1, *self._shape).copy(), namespaces, strict=True)
                # np.array copies at once, in case the function returns one buffer every time.
                values.append([np.array(function(y, q, t), dtype=float) for y, q in rows])
            columns = [np.reshape(value, (len(x), -1)) for value in values[1:]]
            total[:] += weight * np.hstack([total[:, :0], *columns])
            return np.reshape(values[0], x.shape)

        try:
            with np.errstate(all="ignore"):
                for step in range(first, first + steps):
                    t = self.start + step * h
                    if self.discrete:
                        u = stage(u, t, 1.0)
                        continue
                    f = stage(u, t, RK4_WEIGHTS[0])
                    slope = RK4_WEIGHTS[0] * f
                    for a, b in zip(RK4_ADVANCE, RK4_WEIGHTS[1:], strict=True):
                        f = stage(u + h * a * f, t + h * a, b)
                        slope += b * f
                    u = u + h * slope
        except OverflowError:  # `math` raises where NumPy gives inf; the caller reports both alike
            return np.full(u.shape, np.inf), total
        except TimeIsUsed:
            raise
        except Exception as error:
            raise ComputationError(f"the model raised {describe(error)} at t = {t:g}") from error
        return u, total / steps
