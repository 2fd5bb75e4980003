"""The parameter changes that a scheme carries forward, one column of b each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parlss.core.arrays import Array
from parlss.core.layout import Layout


@dataclass(frozen=True)
class Columns:
    """Each varied name has a probe: a scalar itself, or a fixed mixture of an array's entries.

    The probes decide the regularisation, alike in both modes. If the columns are `complete`
    there is one for every entry. Otherwise they are the probes, then each array's first entry, and
    an adjoint pass gives the entries' gradient at a cost that does not depend on their number.
    """

    everything: Layout
    varied: Layout
    complete: bool

    @property
    def count(self) -> int:
        return self.varied.size if self.complete else len(self.varied.shapes) + len(self._arrays)

    @cached_property
    def _arrays(self) -> list[int]:
        """The first entries of the names that have several."""
        return [at.start for at in self.varied.slices.values() if at.stop - at.start > 1]

    @property
    def suffix(self) -> str:
        """The ending for names of stored work, as format 1 had no columns for first entries."""
        return "" if self.complete else f"_{self.count}"

    def first_entry(self, name: str) -> Array:
        """Give the combination of the columns that changes this name's first entry alone."""
        names = list(self.varied.shapes)
        column = self.varied.slices[name].start
        if not self.complete:
            is_array = column in self._arrays
            column = len(names) + self._arrays.index(column) if is_array else names.index(name)
        return np.eye(1, self.count, column)[0]

    @property
    def has_arrays(self) -> bool:
        return self.varied.size > len(self.varied.shapes)

    @cached_property
    def entries(self) -> Array:
        """The varied entries' positions among all the parameters."""
        return self.everything.entries(self.varied.shapes)

    @cached_property
    def dp(self) -> Array:
        """The change of every parameter in each column, with the shape (parameters, columns)."""
        dp = np.zeros((self.everything.size, self.count))
        if self.complete:
            dp[self.entries] = np.eye(self.count)
        else:
            names = len(self.varied.shapes)
            dp[self.entries, :names] = self._mixtures
            dp[self.entries[self._arrays], names:] = np.eye(len(self._arrays))
        return dp

    @cached_property
    def probes(self) -> Array:
        """Each name's probe as a combination of the columns, with the shape (columns, names)."""
        return self._mixtures if self.complete else np.eye(self.count, len(self.varied.shapes))

    @cached_property
    def _mixtures(self) -> Array:
        mixtures = np.zeros((self.varied.size, len(self.varied.shapes)))
        for i, at in enumerate(self.varied.slices.values()):
            mixtures[at, i] = _mixture(at.stop - at.start)
        return mixtures


def _mixture(entries: int) -> Array:
    if entries == 1:
        return np.ones(1)
    weights = np.random.default_rng(0).standard_normal(entries)
    return weights / np.linalg.norm(weights) * np.sign(weights[0])
