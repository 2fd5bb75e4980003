"""The sections of `benchmark.py`. Each is a function that gives a table."""
