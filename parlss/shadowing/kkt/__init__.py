"""Solves the KKT system of a trajectory's blocks. This is the only user of PETSc."""
