"""The back end for a graph of single numbers: its sparse derivatives, and their kernels."""
