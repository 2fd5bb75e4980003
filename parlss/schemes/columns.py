"""The parameter changes that a scheme carries forward, one column of b each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parlss.arrays import Array
from parlss.model.parameters import Layout


@dataclass(frozen=True)
class Columns:
    """Each varied name has a probe: a scalar itself, or a fixed mixture of an array's entries.

    The probes decide the regularisation, alike in both modes. If the columns are `complete`
    there is one for every entry. Otherwise they are just the probes, and an adjoint pass gives
    the entries' gradient at a cost that does not depend on their number.
    """

    everything: Layout
    varied: Layout
    complete: bool

    @property
    def count(self) -> int:
        return self.varied.size if self.complete else len(self.varied.shapes)

    @property
    def has_arrays(self) -> bool:
        return self.varied.size > len(self.varied.shapes)

    @cached_property
    def entries(self) -> Array:
        """The varied entries' positions among all the parameters."""
        return self.everything.entries(self.varied.shapes)

    @cached_property
    def dp(self) -> Array:
        """(parameters, columns)"""
        dp = np.zeros((self.everything.size, self.count))
        dp[self.entries] = np.eye(self.count) if self.complete else self._mixtures
        return dp

    @cached_property
    def probes(self) -> Array:
        """(columns, names): each probe as a combination of the columns."""
        return self._mixtures if self.complete else np.eye(self.count)

    @cached_property
    def _mixtures(self) -> Array:
        mixtures = np.zeros((self.varied.size, len(self.varied.shapes)))
        for i, at in enumerate(self.varied.slices.values()):
            weights = np.random.default_rng(0).standard_normal(at.stop - at.start)
            mixtures[at, i] = weights / np.linalg.norm(weights) * np.sign(weights[0])
        return mixtures
