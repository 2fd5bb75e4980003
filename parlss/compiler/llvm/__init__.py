"""Writes kernels for LLVM and compiles them, with the linear algebra that they use."""
