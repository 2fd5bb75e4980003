"""The addresses of SciPy's compiled routines, for kernels to call."""

import ctypes
import functools
import importlib


@functools.cache
def address(module: str, routine: str, signature: str = "") -> int:
    """Find the address of a routine that a Cython module exports. `signature` picks an overload."""
    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = pointer_type(("PyCapsule_GetPointer", api))
    for key, capsule in importlib.import_module(module).__pyx_capi__.items():
        overloaded = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if overloaded == routine and name_of(capsule).decode().startswith(signature):
            return pointer_of(capsule, name_of(capsule))
    raise LookupError(f"{module} exports no {routine}")
