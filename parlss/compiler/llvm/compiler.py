"""Turns a Builder's text into a callable. Nothing is read from or written to disk."""

import ctypes
import functools
import mmap
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.compiler.llvm.builder import Builder, pointer
from parlss.compiler.llvm.values import Buffer
from parlss.core.errors import ComputationError
from parlss.runtime.stopwatch import tally

# A kernel with more instructions gets fewer optimising passes. LLVM's usual ones take time as the
# square of a function's length: five seconds for a spectral step's 36,000, whose loops are vectors
# already.
LONG = 16_000
FORBIDDEN = "this host forbids code that is compiled at run time"


@functools.cache
def _mprotect() -> Any:
    protect = ctypes.CDLL(None).mprotect
    protect.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return protect


def can_compile() -> bool:
    """Tell whether memory that was written may then be run.

    LLVM does not check, and would crash.
    """
    with mmap.mmap(-1, mmap.PAGESIZE, flags=mmap.MAP_PRIVATE) as page:
        address = ctypes.addressof(ctypes.c_char.from_buffer(page))
        return _mprotect()(address, mmap.PAGESIZE, mmap.PROT_READ | mmap.PROT_EXEC) == 0


def _optimise(module: Any, machine: Any, is_long: bool) -> None:
    import llvmlite.binding as llvm

    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    tuning.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, tuning)
    if not is_long:
        builder.getModulePassManager().run(module, builder)
        return
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, builder)


@functools.cache
def _features() -> str:
    import llvmlite.binding as llvm

    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on some systems; the CPU's name implies them
        return ""


@functools.cache
def vector_lanes() -> int:
    """Count the numbers in a vector register. Narrower registers come in pairs, and count as 4."""
    return 8 if "+avx512f" in _features().split(",") else 4


@functools.lru_cache(maxsize=512)
def _engine(text: str) -> Any:
    import llvmlite.binding as llvm

    start = time.perf_counter()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=_features(), opt=2, jit=True
    )
    module = llvm.parse_assembly(text)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    _optimise(module, machine, is_long=text.count("\n") > LONG)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    tally.kernels += 1
    tally.seconds += time.perf_counter() - start
    return engine


def _c_type(kind: Any) -> Any:
    if kind is int:
        return ctypes.c_int64
    return ctypes.c_double if kind is float else ctypes.c_void_p


class Kernel:
    """Compiles `write(builder, *sizes)` into a function of numbers and C-ordered arrays."""

    def __init__(self, write: Callable[..., None], *sizes: Any) -> None:
        if not can_compile():
            raise ComputationError(f"{FORBIDDEN}, and this step needs it; use another host")
        k = Builder()
        write(k, *sizes)
        self._engine = _engine(k.text())
        self._kinds = k.arguments
        self._bound = k.bound
        self._kept = k.kept
        self._addresses = [array.ctypes.data for array in k.bound]
        types = [_c_type(kind) for kind in k.arguments + k.bound]
        # PYFUNCTYPE keeps the GIL, so that two threads never share the scratch.
        prototype = ctypes.PYFUNCTYPE(ctypes.c_int64, *types)
        self._address = self._engine.get_function_address("kernel")
        self._function = prototype(self._address)

    def write_call(self, k: Builder, *arguments: Any) -> None:
        """Write a call of this kernel into another one."""
        k.kept.append(self)
        operands = [x if isinstance(x, Buffer) else k.value(x) for x in arguments]
        k.call_address(k.value(self._address), [*operands, *map(k.pinned, self._bound)])

    def __call__(self, *arguments: Any) -> int:
        raw: list[Any] = []
        for kind, argument in zip(self._kinds, arguments, strict=True):
            if kind is int or kind is float:
                raw.append(kind(argument))
            elif (
                isinstance(argument, np.ndarray)
                and argument.dtype == kind
                and argument.flags.c_contiguous
            ):
                raw.append(pointer(argument))
            else:
                raise TypeError(f"argument {len(raw)} of a kernel must be C-ordered {kind}")
        return self._function(*raw, *self._addresses)


def kernel(write: Callable[..., None]) -> Callable[..., Kernel]:
    """Decorator: `name(*sizes)` gives the kernel for those sizes, compiled on first use."""
    return functools.lru_cache(maxsize=64)(functools.partial(Kernel, write))


def kernel_or(plain: Callable[..., int]) -> Callable[[Callable[..., None]], Callable[..., Any]]:
    """Decorate as `kernel` does. Where compiling is forbidden, `plain(*sizes, *arguments)` runs."""

    def decorate(write: Callable[..., None]) -> Callable[..., Any]:
        def made(*sizes: Any) -> Callable[..., int]:
            return Kernel(write, *sizes) if can_compile() else functools.partial(plain, *sizes)

        return functools.lru_cache(maxsize=64)(made)

    return decorate
