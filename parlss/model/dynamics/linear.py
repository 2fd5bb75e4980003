"""More objectives, each a fixed linear combination of the model's own and of the parameters.

A derived value is nearly such a one. So it gets its error bar, check and verdict as any objective
does, and they allow for the correlation of the means.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import Array
from parlss.model.derived import Derived
from parlss.model.dynamics.parts import Outputs


@dataclass(frozen=True)
class Linear(Outputs):
    """Adds the objectives at_centre + in_means (m − means) + in_parameters (p − parameters)."""

    at_centre: Array
    means: Array
    spreads: Array  # the spreads of those means, which give a size to one that is near zero
    in_means: Array
    parameters: Array
    in_parameters: Array
    derived: Derived  # the functions that it stands for

    @property
    def added(self) -> int:
        return len(self.at_centre)

    def values(self, means: Array, parameters: Array) -> Array:
        more = self.at_centre + (means - self.means) @ self.in_means.T
        more = more + (parameters - self.parameters) @ self.in_parameters.T
        return np.concatenate([means, more], axis=-1)

    def slopes(self, slopes: Array, dp: Array) -> Array:
        more = self.in_means @ slopes
        first_forced = slopes.shape[-1] - dp.shape[1]
        more[..., first_forced:] += self.in_parameters @ dp
        return np.concatenate([slopes, more], axis=1)

    def pulled_back(self, weights: Array) -> tuple[Array, Array]:
        own, more = np.split(weights, [len(self.means)], axis=1)
        return own + more @ self.in_means, more @ self.in_parameters

    def add_errors_of_means(self, bins: Array, entries: Array, means: Array, errors: Array) -> None:
        own = len(self.means)
        slopes = bins[:, :own].sum(axis=0)
        changes = self.derived.bends(means[:own], self.parameters, slopes, entries, errors[:, :own])
        bins[:, own:] += changes

    def fingerprint(self) -> str:
        numbers = np.hstack([self.in_means, self.in_parameters]).astype(np.float32)
        return hashlib.sha256(numbers.tobytes()).hexdigest()
