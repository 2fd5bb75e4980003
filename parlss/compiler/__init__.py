"""Turns a user's Python functions into machine code for their steps and derivatives.

`front` traces the functions. `scalars` and `arrays` are the two back ends, for small models and for
large fields. `llvm` writes and compiles their kernels.
"""
