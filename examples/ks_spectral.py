"""A stiff PDE with its own time step: Kuramoto–Sivashinsky, periodic and pseudo-spectral.

    u_t = −u u_x − u_xx − ν u_xxxx − μ u

The step is exponential time differencing of second order (Cox and Matthews, 2002). parlss traces
it, transforms and all. The weak drag μ makes the mean of u, which is otherwise conserved, decay.

parlss solve examples/ks_spectral.py --scheme subspace
"""

import numpy as np

import parlss

POINTS, LENGTH, STEP = 256, 64.0, 0.05
DRAG = 0.02
k = 2 * np.pi / LENGTH * np.arange(POINTS // 2 + 1)
# Differentiation, with the top third of the modes dropped against aliasing.
ADVECTION = -0.5j * k * (k < 2 / 3 * k[-1])


def nonlinear(u):
    return ADVECTION * np.fft.rfft(u * u)


def step(u, p):
    z = STEP * (k**2 - p.nu * k**4 - DRAG)
    first = np.expm1(z) / z
    second = (first - 1) / z
    early = nonlinear(u)
    guess = np.exp(z) * np.fft.rfft(u) + STEP * first * early
    late = nonlinear(np.fft.irfft(guess))
    return np.fft.irfft(guess + STEP * second * (late - early))


def energy(u, p):
    return np.mean(u**2) / 2


x = 2 * np.pi * np.arange(POINTS) / POINTS
u0 = np.cos(x) * (1 + np.sin(2 * x)) + np.sin(5 * x + 1)
model = parlss.Model(
    step, u0, {"nu": 1.0}, {"energy": energy}, STEP, own_step=True, time=2000, spinup=300
)


def simulate(u, p, n):
    history = np.empty(n)
    for i in range(n):
        history[i] = energy(u, p)
        u = step(u, p)
    return u, history


# The same step as a black box, to compare with.
stepper = parlss.Stepper(simulate, u0, {"nu": 1.0}, ["energy"], STEP, time=2000, spinup=300)

if __name__ == "__main__":
    print(parlss.sensitivity(model, scheme="subspace"))
