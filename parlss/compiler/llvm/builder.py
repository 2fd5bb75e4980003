"""Writes one LLVM function from Python that reads like the loop it stands for.

    n, x, y = k.integer(), k.array(), k.array()      # the arguments, in order
    for i in k.range(n):                             # the body runs once, and is recorded
        y[i] += 2.0 * x[i]

Python's own `range` and `if` act while the kernel is written, so they unroll and specialise.

The instructions are kept as text. LLVM is handed text in any case, and `llvmlite.ir` would only
add a Python object for each instruction, and its own import, to every process's start.
"""

from __future__ import annotations

import ctypes
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from parlss.compiler.llvm.values import BOOLEAN, INTEGER, REAL, Buffer, Value, vector_of
from parlss.core.arrays import Array

ELEMENTS = {"float64": REAL, "int64": INTEGER, "int32": "i32"}
# Scratch up to this many numbers lives on the stack, where LLVM can turn it into registers.
STACK_NUMBERS = 512
# On the stack as the caller left it, spilled vectors would straddle cache lines.
ATTRIBUTES = "nounwind alignstack(64)"


class Builder:
    """Collects a kernel's arguments and instructions."""

    def __init__(self) -> None:
        self.arguments: list[Any] = []  # int, float, or the dtype of an array
        self.bound: list[Array] = []  # tables and scratch, passed after the arguments
        self.kept: list[Any] = []  # what the kernel holds the address of
        self._signature: list[str] = []
        self._declarations: set[str] = set()
        self._stack: list[str] = []
        self._lines: list[str] = []
        self._count = 0

    def integer(self) -> Value:
        """Declare the next argument as an integer."""
        return Value(self, INTEGER, self._argument(int, INTEGER))

    def real(self) -> Value:
        """Declare the next argument as a float."""
        return Value(self, REAL, self._argument(float, REAL))

    def array(self, *inner: Any, dtype: Any = float, lanes: int = 1, alias: bool = False) -> Buffer:
        """Declare the next argument as an array; it overlaps no written one unless `alias`."""
        dtype = np.dtype(dtype)
        name = self._argument(dtype, "ptr" if alias else "ptr noalias")
        return Buffer(self, name, inner, ELEMENTS[dtype.name], lanes)

    def table(self, values: Array) -> Buffer:
        """Declare an array whose values are fixed when the kernel is written."""
        self.bound.append(np.ascontiguousarray(values))
        name = f"%bound{len(self.bound) - 1}"
        return Buffer(self, name, values.shape[1:], ELEMENTS[values.dtype.name])

    def pinned(self, values: Array) -> Buffer:
        """Refer to a fixed array by its address.

        Unlike tables, a kernel may hold any number of these.
        """
        self.kept.append(values)
        address = self.assign("ptr", f"inttoptr i64 {pointer(values).value} to ptr")
        return Buffer(self, address.name, values.shape[1:], ELEMENTS[values.dtype.name])

    def scratch(self, *shape: int, lanes: int = 1, dtype: Any = float) -> Buffer:
        """Declare working space, which is allocated once."""
        count = max(1, math.prod(shape)) * lanes
        element = ELEMENTS[np.dtype(dtype).name]
        if count > STACK_NUMBERS:
            return self.table(aligned_zeros((count,))).viewed(*shape[1:], lanes=lanes)
        name = self._name("%stack")
        self._stack.append(f"{name} = alloca [{count} x {element}], align 64")
        return Buffer(self, name, shape[1:], element, lanes)

    def range(self, start: Any, stop: Any = None, unroll: bool = False) -> Iterator[Any]:
        """Write a loop, which is used like Python's `range`."""
        if stop is None:
            start, stop = 0, start
        if isinstance(start, int) and isinstance(stop, int) and (unroll or stop - start <= 1):
            yield from range(start, stop)
            return
        counter = self.scratch(1, dtype=np.int64)
        head = self._name("loop")
        counter[0] = start
        self.emit(f"br label %{head}\n{head}:")
        i = counter[0]
        with self.when(i < stop):
            yield i
            counter[0] = i + 1
            self.emit(f"br label %{head}\n{self._name('unreachable')}:")

    @contextmanager
    def when(self, condition: Value | bool) -> Iterator[None]:
        """Write an `if` that is decided when the kernel runs."""
        then = self._name("then")
        after = self._name("after")
        self.emit(f"br {self.value(condition, BOOLEAN)}, label %{then}, label %{after}\n{then}:")
        yield
        self.emit(f"br label %{after}\n{after}:")

    def leave(self, status: Any) -> None:
        """Return an integer early. A kernel that reaches its end returns 0."""
        self.emit(f"ret {self.value(status)}\n{self._name('unreachable')}:")

    def arithmetic(self, operation: str, a: Value, b: Value) -> Value:
        """Write an operation on two reals, or on two vectors of reals, of one type."""
        return self.assign(a.type, f"{operation} contract {a}, {b.name}")

    def select(self, condition: Value, yes: Any, no: Any) -> Value:
        if condition.lanes > 1:
            yes = self.value(yes, vector_of(REAL, condition.lanes))
        yes, no = self.align(yes, no)
        return self.assign(yes.type, f"select {condition}, {yes}, {no}")

    def maximum(self, a: Any, b: Any) -> Value:
        return self.select(self.value(a) > b, a, b)

    def either(self, condition: Value, yes: Buffer, no: Buffer) -> Buffer:
        chosen = self.assign("ptr", f"select {condition}, ptr {yes.pointer}, ptr {no.pointer}")
        return replace(yes, pointer=chosen.name)

    def total(self, vector: Value) -> Value:
        """Sum a vector's lanes."""
        if vector.type == REAL:
            return vector
        name = f"@llvm.vector.reduce.fadd.v{vector.lanes}f64"
        self._declarations.add(f"declare double {name}(double, {vector.type})")
        return self.assign(REAL, f"call reassoc double {name}(double -0.0, {vector})")

    def transposed(self, rows: Sequence[Value]) -> list[Value]:
        """Transpose as many vectors as each has lanes, by swapping ever larger blocks."""
        rows = list(rows)
        size = len(rows)

        def shuffled(a: Value, b: Value, lanes: list[int]) -> Value:
            mask = f"<{size} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
            return self.assign(a.type, f"shufflevector {a}, {b}, {mask}")

        for block in (1 << bit for bit in range(size.bit_length() - 1)):
            for i in (i for i in range(size) if not i & block):
                a, b = rows[i], rows[i + block]
                upper = [size + j - block if j & block else j for j in range(size)]
                rows[i] = shuffled(a, b, upper)
                rows[i + block] = shuffled(a, b, [lane + block for lane in upper])
        return rows

    def intrinsic(self, name: str, *operands: Value) -> Value:
        """Call one of LLVM's own functions, which take vectors too."""
        lanes = max(x.lanes for x in operands)
        type = vector_of(REAL, lanes)
        name = f"@llvm.{name}.{f'v{lanes}' if lanes > 1 else ''}f64"
        self._declarations.add(f"declare {type} {name}({', '.join([type] * len(operands))})")
        arguments = ", ".join(str(self.value(x, type)) for x in operands)
        return self.assign(type, f"call {type} {name}({arguments})")

    def call(self, name: str, *operands: Value) -> Value:
        """Call a function of the C maths library."""
        self._declarations.add(f"declare double @{name}({', '.join([REAL] * len(operands))})")
        return self.by_lane(
            lambda *x: self.assign(REAL, f"call double @{name}({', '.join(map(str, x))})"), operands
        )

    def call_function(self, address: int, *operands: Value) -> Value:
        """Call a function of numbers that Cython exports, which also takes a flag."""
        routine = self.assign("ptr", f"inttoptr {self.value(address)} to ptr")
        arguments = ", ".join(map(str, operands))
        return self.assign(REAL, f"call double {routine.name}({arguments}, i32 0)")

    def by_lane(self, write: Callable[..., Value], operands: Sequence[Value]) -> Value:
        """Apply `write`, which takes single numbers, to each lane of any vectors."""
        lanes = max(x.lanes for x in operands)
        if lanes == 1:
            return write(*operands)
        cells = self.scratch(len(operands) + 1, lanes=lanes)
        for i, operand in enumerate(operands):
            cells[i + 1] = operand
        numbers = cells.viewed(lanes)
        for lane in self.range(lanes):
            numbers[0, lane] = write(*(numbers[i + 1, lane] for i in range(len(operands))))
        return cells[0]

    def truncated(self, x: Value) -> Value:
        return self.assign(INTEGER, f"fptosi {x} to i64")

    def call_address(self, address: Value, operands: Sequence[Buffer | Value]) -> None:
        """Call the routine at this address, and ignore any result."""
        routine = self.assign("ptr", f"inttoptr {address} to ptr")
        words = (f"ptr {x.pointer}" if isinstance(x, Buffer) else str(x) for x in operands)
        self.emit(f"call void {routine.name}({', '.join(words)})")

    def value(self, x: Any, type: str | None = None) -> Value:
        """Convert a Python number or a Value to `type`."""
        if not isinstance(x, Value):
            if isinstance(x, float):
                x = Value(self, REAL, "0x" + struct.pack(">d", x).hex())
            else:
                x = Value(self, BOOLEAN if isinstance(x, bool) else INTEGER, str(int(x)))
        if type is None or x.type == type:
            return x
        if type == "i32":
            return self.assign(type, f"trunc {x} to i32")
        if type == REAL:
            return self.assign(type, f"{'uitofp' if x.type == BOOLEAN else 'sitofp'} {x} to double")
        first = self.assign(type, f"insertelement {type} poison, {self.value(x, REAL)}, i32 0")
        mask = type.replace(REAL, "i32")
        return self.assign(type, f"shufflevector {first}, {type} poison, {mask} zeroinitializer")

    def align(self, a: Any, b: Any) -> tuple[Value, Value]:
        """Convert both operands to the wider of their types, in the order integer, real, vector."""
        a = self.value(a)
        b = self.value(b)
        type = max(a.type, b.type, key=lambda t: (t.startswith("<"), t == REAL))
        return self.value(a, type), self.value(b, type)

    def assign(self, type: str, instruction: str) -> Value:
        name = self._name("%v")
        self.emit(f"{name} = {instruction}")
        return Value(self, type, name)

    def emit(self, line: str) -> None:
        self._lines.append(line)

    def text(self) -> str:
        """Give the LLVM module, whose one function is named `kernel`."""
        bound = [f"ptr noalias %bound{i}" for i in range(len(self.bound))]
        head = f"define i64 @kernel({', '.join(self._signature + bound)}) {ATTRIBUTES} {{\nentry:"
        body = [*self._stack, *self._lines, "ret i64 0", "}"]
        return "\n".join([*sorted(self._declarations), head, *body])

    def _argument(self, kind: Any, type: str) -> str:
        name = self._name("%argument")
        self.arguments.append(kind)
        self._signature.append(f"{type} {name}")
        return name

    def _name(self, prefix: str) -> str:
        self._count += 1
        return f"{prefix}{self._count}"


def pointer(array: Array) -> Any:
    """Give a pointer to an array's data, by NumPy's binary interface.

    `array.ctypes` is much slower.
    """
    return ctypes.c_void_p.from_address(id(array) + object.__basicsize__)


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Allocate zeros that start on a cache line, so that no vector load straddles two."""
    count = math.prod(shape)
    raw = np.zeros(count + 8)
    skip = -pointer(raw).value % 64 // 8
    return raw[skip : skip + count].reshape(shape)
