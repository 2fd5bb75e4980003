"""The random numbers of a noisy model. Each is a function of a key and a count, and of no state.

So any rank can replay the noise of any step, and the noise is a forcing like any other. The count
is hashed by SplitMix64 (Steele, Lea and Flood, 2014). The sum of the hash's four quarters is nearly
normal, and a cubic gives it a normal variable's first five moments, as weak order 2 demands.
"""

from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder
from parlss.compiler.llvm.values import INTEGER, REAL, Value, vector_of

WHOLE = 1.5 * 2.0**52  # adding this leaves a whole number in a double's last bits
STRIDE = 0x9E3779B97F4A7C15
ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)  # each a shift and a factor
LAST_SHIFT = 31
HALVES = 0x0000FFFF0000FFFF
MIDDLE, DEVIATION = 2.0 * (2**16 - 1), 2**16 / 3**0.5  # of the sum of the quarters
LINEAR, CUBIC = 0.9490355, 0.0186415


def key_of(*numbers: int) -> float:
    """Make a key for the noise, from some whole numbers that are not negative."""
    return 1.0 + float(np.random.default_rng(numbers).random())


def _shaped(total: Any) -> Any:
    x = (total - MIDDLE) * (1 / DEVIATION)
    return x * (LINEAR + CUBIC * (x * x))


def normal(key: Any, counts: Any, numpy: Any = np) -> Any:
    """Give the number of each count, with the arrays of NumPy or of JAX."""
    word = np.uint64
    z = numpy.asarray(counts + WHOLE).view(word) * word(STRIDE) + numpy.asarray(key).view(word)
    for shift, factor in ROUNDS:
        z = (z ^ (z >> word(shift))) * word(factor)
    z = z ^ (z >> word(LAST_SHIFT))
    z = (z & word(HALVES)) + ((z >> word(16)) & word(HALVES))
    return _shaped(((z + (z >> word(32))) & word(2**32 - 1)).astype(float))


def write_normal(k: Builder, key: Value, count: Value) -> Value:
    """Write `normal` into a kernel, for numbers or for vectors of them."""
    key, count = k.align(key, count + WHOLE)
    lanes = key.lanes
    words = vector_of(INTEGER, lanes)

    def apply(operation: str, a: Value, b: Value | int) -> Value:
        if isinstance(b, int):
            number = str(b - 2**64 * (b >= 2**63))
            entries = ", ".join([f"{INTEGER} {number}"] * lanes)
            b = Value(k, words, f"<{entries}>" if lanes > 1 else number)
        return k.assign(words, f"{operation} {a}, {b.name}")

    def bits(x: Value) -> Value:
        return k.assign(words, f"bitcast {x} to {words}")

    z = apply("add", apply("mul", bits(count), STRIDE), bits(key))
    for shift, factor in ROUNDS:
        z = apply("mul", apply("xor", z, apply("lshr", z, shift)), factor)
    z = apply("xor", z, apply("lshr", z, LAST_SHIFT))
    z = apply("add", apply("and", z, HALVES), apply("and", apply("lshr", z, 16), HALVES))
    short, reals = vector_of("i32", lanes), vector_of(REAL, lanes)
    total = k.assign(short, f"trunc {apply('add', z, apply('lshr', z, 32))} to {short}")
    return _shaped(k.assign(reals, f"sitofp {total} to {reals}"))
