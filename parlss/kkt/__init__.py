"""Which v and η solve the blocks? The KKT system, its factorisation and its solvers."""
