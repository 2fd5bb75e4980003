"""`fit` and `minimize`, which search for parameters."""
