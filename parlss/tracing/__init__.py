"""Python → expression graph → derivatives → kernels."""
