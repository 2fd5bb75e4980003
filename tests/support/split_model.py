"""A simulator whose state is split among ranks: Lorenz 63 stirs a field that relaxes to its z."""

import numpy as np

import parlss

DT = 0.01


def lorenz(x, y, z, p):
    z = z - p.shift
    return 10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z


def model(size, fails_after=None, **keywords):
    def start(comm):
        own = np.array_split(np.arange(size), comm.size)[comm.rank]
        head = 3 * (comm.rank == 0)
        calls = []

        def step(u, p, n):
            calls.append(n)
            first = u[:3].copy() if head else np.empty(3)
            comm.Bcast(first)
            a, driven, sums = first.tolist(), 0.0, np.empty(n)
            decay = np.exp(-4 * DT)
            for i in range(n):  # the midpoint rule
                middle = [x + DT / 2 * k for x, k in zip(a, lorenz(*a, p), strict=True)]
                a = [x + DT * k for x, k in zip(a, lorenz(*middle, p), strict=True)]
                driven = decay * driven + (1 - decay) * middle[2]
                sums[i] = driven
            total = np.empty(1)
            comm.Allreduce(u[head:].sum(keepdims=True), total)
            if fails_after and len(calls) > fails_after and comm.rank == comm.size - 1:
                raise ValueError("the mesh is tangled")
            history = sums + total / (size - 3) * decay ** np.arange(1, n + 1)
            return np.append(a[:head], u[head:] * decay**n + driven), history

        return step, np.where(own < 3, 1.0 + own**4, 20.0)

    params = {"rho": 28, "shift": 0}
    return parlss.Stepper.distributed(start, params, ["w"], DT, spinup=10, **keywords)
