"""Corrects the adjoint's gradient in a large array, by runs along a few directions.

Shadowing's bias grows with the gradient, and its noise lies in the few patterns that the model
responds to. So the runs go along a uniform change, the gradient's strongest waves, and what is left
of it. Random directions then show whether it has missed something else.

The errors of the entries go together. Each entry's bar is therefore the error along the worst
direction, so that the bars cover any sum of entries even if they are taken as independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parlss.core.arrays import TINY, Array, rms
from parlss.runs.directions import directions_of, is_gradient, is_random
from parlss.runs.looks import CLEAR
from parlss.runs.moves import Moves

MOST_WAVES, STRONG = 3, 0.05  # a wave is measured if it holds this share of a gradient's squares
RANDOM, LOOSE = 3, 4.0

Found = Sequence[tuple[Moves, float, float]]  # moves, each with its slope and that slope's error


@dataclass(frozen=True)
class WholeGradient:
    """Holds the adjoint's gradients (entries, objectives) in an array of this shape."""

    moves: Moves
    shape: tuple[int, ...]
    adjoint: Array

    def looseness(self, moves: Moves) -> float:
        """Give the factor on the tolerance along a move.

        Random ones only look for a gross miss, unless they must stand in for a missing adjoint.
        """
        if not is_random(moves):
            return 1.0
        return LOOSE if self.adjoint.any() else 0.5 / np.sqrt(len(moves.units))

    def directions(self) -> list[Moves]:
        """Give orthogonal moves, with the most telling first."""
        scaled = np.nan_to_num(self.adjoint) * self.moves.units[:, None]
        shares = scaled / (np.linalg.norm(scaled, axis=0) + TINY)
        strongest = self._waves(shares)[:MOST_WAVES]
        waves = [wave for size, wave in strongest if size**2 > STRONG]
        return directions_of(self.moves, self.adjoint, RANDOM, waves)

    def corrected(self, j: int, found: Found) -> tuple[Array, Array]:
        """Give one objective's gradient and its bars, from slopes and errors along some moves."""
        units = self.moves.units
        basis, _, errors = self._measured([x for x in found if not is_random(x[0])])
        gradient = self._gradient(j, found)
        # What is left of the adjoint's pattern may be all bias or noise.
        rest: Array = gradient - basis.T @ (basis @ gradient)
        doubts = [*errors, np.linalg.norm(rest)]
        typical, noise = self.typical_miss(j, found)
        if typical > CLEAR * noise or not np.nan_to_num(self.adjoint[:, j]).any():
            doubts.append(np.sqrt(len(units)) * typical)
        if len(weaker := self._waves(gradient[:, None], basis)):
            doubts.append(weaker[0][0])
        return gradient / units, max(doubts) / abs(units)

    def typical_miss(self, j: int, found: Found) -> tuple[float, float]:
        """Give a typical entry's miss and its noise, as the random directions show them."""
        basis, slopes, errors = self._measured([x for x in found if is_random(x[0])])
        if not len(slopes):
            return np.inf, np.inf
        return float(rms(slopes - basis @ self._gradient(j, found))), float(rms(errors))

    def _gradient(self, j: int, found: Found) -> Array:
        """Correct the adjoint, in the entries' units, along the moves that are not random."""
        adjoint = np.nan_to_num(self.adjoint[:, j]) * self.moves.units
        basis, slopes, errors = self._measured([x for x in found if not is_random(x[0])])
        predicted = basis @ adjoint
        misses = slopes - predicted
        measured = basis.T @ (predicted + _believed(misses, errors, basis, adjoint) * misses)
        rest = adjoint - basis.T @ predicted
        if any(is_gradient(moves, j) for moves, *_ in found):
            # Then only that direction's rounding is left, which shrinks as the whole has.
            rest *= min(1.0, float(np.linalg.norm(measured) / np.linalg.norm(adjoint)))
        return np.asarray(measured + rest)

    def _measured(self, found: Found) -> tuple[Array, Array, Array]:
        """Give the moves as rows of length 1, the slope along each, and its error."""
        units = self.moves.units
        shares = np.reshape([moves.units / units for moves, *_ in found], (-1, len(units)))
        lengths = np.linalg.norm(shares, axis=1)
        slopes, errors = np.reshape([x[1:] for x in found], (-1, 2)).T / lengths
        return shares / lengths[:, None], slopes, errors

    def _waves(self, columns: Array, without: Array | None = None) -> list[tuple[float, Array]]:
        """List the strongest Fourier components of any column, as (length, pattern)."""
        axes = tuple(range(len(self.shape)))
        spectra = np.fft.rfftn(columns.reshape(*self.shape, -1), axes=axes)
        strengths = abs(spectra).max(axis=-1)
        strengths.flat[0] = 0.0  # the uniform change is measured in any case
        found: list[tuple[float, Array]] = []
        for place in np.argsort(-strengths, axis=None)[: 4 * MOST_WAVES]:
            index = np.unravel_index(place, strengths.shape)
            column = abs(spectra[index]).argmax()
            alone = np.zeros(strengths.shape, dtype=complex)
            alone[index] = spectra[(*index, column)]
            wave = np.fft.irfftn(alone, self.shape, axes).ravel()
            wave /= np.linalg.norm(wave) + TINY
            known = np.array([*(x for _, x in found), *(() if without is None else without)])
            if not len(known) or abs(known @ wave).max() < 0.9:  # its mirror image may be there
                found.append((float(abs(wave @ columns[:, column])), wave))
        return sorted(found, key=lambda pair: -pair[0])


def _believed(misses: Array, errors: Array, basis: Array, adjoint: Array) -> Array:
    """Give the share of each miss to take, so that noisy runs do not spoil a sharper adjoint.

    The adjoint may be off by all that it has along a direction, by a strong wave, or by what the
    runs show beyond their noise.
    """
    if not adjoint.any():
        return np.ones(len(misses))
    doubts = np.maximum((basis @ adjoint) ** 2, STRONG * adjoint @ adjoint)
    doubts = np.maximum(doubts, misses**2 - errors**2)
    return np.asarray(doubts / (doubts + errors**2))
