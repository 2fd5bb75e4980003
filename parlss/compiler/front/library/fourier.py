"""The transforms of numpy.fft and scipy.fft."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.front.dispatch import REPLACED, concrete, elementwise, is_traced, objects, wrap
from parlss.compiler.front.library.algebra import apply_map, fixed_product
from parlss.compiler.front.library.complexes import Complex
from parlss.compiler.llvm.linear import Fourier, radices, real_halves


def _sums(z: Any, sign: int) -> Any:
    """The unscaled complex transform along the last axis."""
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
    """An even number of real points is transformed as half as many complex ones."""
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


def _along(kind: str, x: Any, n: Any = None, axis: int = -1, norm: Any = None, **_: Any) -> Any:
    x = np.moveaxis(objects(x), axis, -1)
    n = n or (2 * (x.shape[-1] - 1) if kind == "irfft" else x.shape[-1])
    length = n // 2 + 1 if kind == "irfft" else n
    padded = np.full((*x.shape[:-1], length), 0.0, dtype=object)
    padded[..., : x.shape[-1]] = x[..., :length]
    is_inverse = kind.startswith("i")
    if kind == "rfft":
        found = _real_sums(wrap(padded).real)
    elif kind == "irfft":
        found = _inverse_real_sums(wrap(padded), n)
    else:
        found = _sums(wrap(padded), 1 if is_inverse else -1)
    power = {"ortho": 0.5, "forward": not is_inverse}.get(norm, is_inverse)
    return np.moveaxis(found * (1 / n**power), -1, axis)


def _over_axes(kind: str, count: int | None) -> Callable[..., Any]:
    """The transform over the last `count` axes by default, or all of them."""

    def transform(x: Any, s: Any = None, axes: Any = None, norm: Any = None, **_: Any) -> Any:
        axes = range(-(count or (len(s) if s else np.ndim(x))), 0) if axes is None else axes
        *others, last = zip(s or [None] * len(axes), axes, strict=True)
        passes = [(kind.replace("r", ""), *other) for other in others]
        # The real transform is the first on the way in, and the last on the way back.
        passes.insert(len(passes) if kind == "irfft" else 0, (kind, *last))
        for name, n, axis in passes:
            x = _along(name, x, n, axis, norm)
        return x

    return transform


TRANSFORMS: dict[str, Callable[..., Any]] = {}
for _kind in ("fft", "ifft", "rfft", "irfft"):
    TRANSFORMS[_kind] = functools.partial(_along, _kind)
    TRANSFORMS[f"{_kind}2"] = _over_axes(_kind, 2)
    TRANSFORMS[f"{_kind}n"] = _over_axes(_kind, None)
REPLACED.update({getattr(np.fft, name): transform for name, transform in TRANSFORMS.items()})
