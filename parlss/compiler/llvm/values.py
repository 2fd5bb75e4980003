"""The numbers and arrays of a kernel. Their operators write its instructions."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

REAL, INTEGER, BOOLEAN = "double", "i64", "i1"


class Writer(Protocol):
    """Takes the instructions that operators write. `Builder` is the one that exists."""

    def value(self, x: Any, type: str | None = None) -> Value: ...

    def align(self, a: Any, b: Any) -> tuple[Value, Value]: ...

    def arithmetic(self, operation: str, a: Value, b: Value) -> Value: ...

    def assign(self, type: str, instruction: str) -> Value: ...

    def emit(self, line: str) -> None: ...


def vector_of(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def _arithmetic(real: str, integer: str, swap: bool = False) -> Any:
    def method(self: Value, other: Any) -> Value:
        a, b = self.k.align(*((other, self) if swap else (self, other)))
        if a.type == INTEGER:
            return self.k.assign(INTEGER, f"{integer} {a}, {b.name}")
        return self.k.arithmetic(real, a, b)

    return method


def _comparison(real: str, integer: str) -> Any:
    def method(self: Value, other: Any) -> Value:
        a, b = self.k.align(self, other)
        op = f"icmp {integer}" if a.type == INTEGER else f"fcmp {real}"
        return self.k.assign(vector_of(BOOLEAN, a.lanes), f"{op} {a}, {b.name}")

    return method


@dataclass(frozen=True, eq=False)
class Value:
    """Stands for a number, or a vector of them, that exists when the kernel runs."""

    k: Writer
    type: str
    name: str

    __add__, __radd__ = _arithmetic("fadd", "add nsw"), _arithmetic("fadd", "add nsw", swap=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub nsw"), _arithmetic("fsub", "sub nsw", swap=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul nsw"), _arithmetic("fmul", "mul nsw", swap=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swap=True)
    __floordiv__ = _arithmetic("", "sdiv")  # of integers that are not negative
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals, differs = _comparison("oeq", "eq"), _comparison("une", "ne")

    @property
    def lanes(self) -> int:
        return int(self.type[1:].split()[0]) if self.type.startswith("<") else 1

    def __neg__(self) -> Value:
        return self.k.assign(self.type, f"fneg {self}")

    def __bool__(self) -> bool:
        raise TypeError("this is known only when the kernel runs; use Builder.when")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


@dataclass(frozen=True)
class Buffer:
    """Stands for a C-ordered array.

    A full index loads or stores, and a partial one gives a view.
    """

    k: Writer
    pointer: str
    inner: tuple[Any, ...] = ()  # the shape, less its first axis
    element: str = REAL
    lanes: int = 1  # above 1, each item is a vector of this many numbers

    @property
    def item(self) -> str:
        return vector_of(self.element, self.lanes)

    def shifted(self, offset: Any) -> Buffer:
        """View the same array, starting `offset` numbers later."""
        start = self.k.value(offset)
        address = self.k.assign(
            "ptr", f"getelementptr inbounds {self.element}, ptr {self.pointer}, {start}"
        )
        return replace(self, pointer=address.name)

    def viewed(self, *inner: Any, lanes: int = 1) -> Buffer:
        return replace(self, inner=inner, lanes=lanes)

    def _locate(self, index: Any) -> tuple[Buffer, int]:
        index = index if isinstance(index, tuple) else (index,)
        offset = sum(i * math.prod(self.inner[axis:]) for axis, i in enumerate(index))
        return self.shifted(offset * self.lanes), len(index)

    def __getitem__(self, index: Any) -> Any:
        at, depth = self._locate(index)
        if depth <= len(self.inner):
            return replace(at, inner=self.inner[depth:])
        loaded = self.k.assign(self.item, f"load {self.item}, ptr {at.pointer}, align 4")
        return self.k.assign(INTEGER, f"sext {loaded} to i64") if self.item == "i32" else loaded

    def __setitem__(self, index: Any, value: Any) -> None:
        at, _ = self._locate(index)
        self.k.emit(f"store {self.k.value(value, self.item)}, ptr {at.pointer}, align 4")
