"""The transforms of numpy.fft and scipy.fft, for arrays that are traced entry by entry."""

from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import REPLACED, concrete, elementwise, is_traced, objects, wrap
from parlss.compiler.front.library.algebra import apply_map, fixed_product
from parlss.compiler.front.library.complexes import Complex
from parlss.compiler.front.meanings import FourierPass, fourier_functions
from parlss.compiler.llvm.linear import Fourier, radices, real_halves


def _sums(z: Any, sign: int) -> Any:
    """Take the complex transform along the last axis, with no scale factor."""
    n = z.shape[-1]
    if not is_traced(z):
        return wrap(objects(np.fft.fft(concrete(z)) if sign < 0 else n * np.fft.ifft(concrete(z))))
    if not radices(n):
        matrix = np.exp(sign * 2j * np.pi * (np.outer(range(n), range(n)) % n) / n)
        return fixed_product(matrix, z.reshape(-1, n).T).T.reshape(z.shape)
    parts = np.stack([objects(z.real), objects(z.imag)], axis=-1)
    found = apply_map(Fourier(n, sign, z.size // n), parts.ravel()).reshape(parts.shape)
    return elementwise(Complex, found[..., 0], found[..., 1])


def _real_sums(x: Any) -> Any:
    """Transform real points. An even number of them is taken as half as many complex ones."""
    n = x.shape[-1]
    if n % 2:
        return _sums(x, -1)[..., : n // 2 + 1]
    packed = _sums(elementwise(Complex, x[..., ::2], x[..., 1::2]), -1)
    packed = np.concatenate([packed, packed[..., :1]], axis=-1)
    own, mirrored = real_halves(n)
    return own * packed + mirrored * np.conj(packed[..., ::-1])


def _inverse_real_sums(z: Any, n: int) -> Any:
    z[..., 0] = z[..., :1].real[..., 0]
    if n % 2:
        return _sums(np.concatenate([z, np.conj(z[..., :0:-1])], axis=-1), 1).real
    z[..., -1] = z[..., -1:].real[..., 0]
    own, mirrored = real_halves(n)
    packed = 2 * own.conj() * z + 2 * mirrored.conj() * np.conj(z[..., ::-1])
    pairs = _sums(packed[..., :-1], 1)
    return np.stack([pairs.real, pairs.imag], axis=-1).reshape(*z.shape[:-1], n)


def _transform(x: Any, passes: list[FourierPass], power: float) -> Any:
    """Make the passes. A real one is the first on the way in, and the last on the way back."""
    *others, last = passes
    is_last = last.is_real and last.is_inverse
    for step in [*others, last] if is_last else [last, *others]:
        found = _along_last_axis(np.moveaxis(objects(x), step.axis, -1), step)
        x = np.moveaxis(found * (1 / step.length**power), -1, step.axis)
    return x


def _along_last_axis(x: Any, step: FourierPass) -> Any:
    padded = np.full((*x.shape[:-1], step.inputs), 0.0, dtype=object)
    padded[..., : x.shape[-1]] = x[..., : step.inputs]
    if not step.is_real:
        return _sums(wrap(padded), 1 if step.is_inverse else -1)
    if step.is_inverse:
        return _inverse_real_sums(wrap(padded), step.length)
    return _real_sums(wrap(padded).real)


TRANSFORMS = fourier_functions(_transform)
REPLACED.update({getattr(np.fft, name): transform for name, transform in TRANSFORMS.items()})
