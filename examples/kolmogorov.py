"""Two-dimensional Kolmogorov flow: where to push the fluid to change its mean energy.

    mpiexec -n 2 python examples/kolmogorov.py [PICTURE.png]

The force sin(4y) drives a chaotic flow in a periodic box, at a Reynolds number of 40 and with a
little drag. The code is an ordinary pseudo-spectral one, whose state is the vorticity's Fourier
coefficients. `push` is an extra force along x at every point, and `auto` gives the energy's
gradient in all of them, from one adjoint and a few plain runs. As a batch job:

    sbatch slurm/solve.sbatch examples/kolmogorov.py --wrt push --response auto
"""

import sys

import numpy as np

import parlss

DT, DRAG = 0.025, 0.1


def flow(n=32, fft=np.fft, **keywords):
    """With `fft=jax.numpy.fft` and `backend="jax"`, the same code runs in JAX."""
    kx = np.fft.fftfreq(n, 1 / n)[:, None]
    ky = np.arange(n // 2 + 1.0)
    k2 = kx**2 + ky**2
    kept = (np.maximum(abs(kx), ky) < n / 3) & (k2 > 0)
    to_stream = kept / np.maximum(k2, 1)
    drive = np.sin(4 * 2 * np.pi * np.arange(n) / n)

    def velocity(w):
        return fft.irfft2(1j * ky * to_stream * w), fft.irfft2(-1j * kx * to_stream * w)

    def advection(w):
        """In Basdevant's form, which takes four transforms."""
        u, v = velocity(w)
        return kept * ((kx**2 - ky**2) * fft.rfft2(u * v) + kx * ky * fft.rfft2(v * v - u * u))

    def step(w, p):
        """Heun's rule, with Crank and Nicolson's for the viscosity."""
        curl = -1j * ky * kept * fft.rfft2(p.force * drive + p.push)
        damping = DT / 2 * (k2 / p.Re + DRAG)
        known = (1 - damping) * w + DT * curl
        first = advection(w)
        guess = (known + DT * first) / (1 + damping)
        return (known + DT / 2 * (first + advection(guess))) / (1 + damping)

    def energy(w, p):
        u, v = velocity(w)
        return (u * u + v * v).mean() / 2

    start = kept * np.fft.rfft2(np.random.default_rng(0).normal(size=(n, n)))
    params = {"Re": 40.0, "force": 1.0, "push": np.zeros((n, n))}
    timing = {"dt": DT, "time": 3000, "spinup": 100}
    return parlss.Model(
        step, start, params, {"energy": energy}, own_step=True, name="Kolmogorov flow",
        **timing, **keywords,
    )  # fmt: skip


model = flow()


def draw(result, path):
    import matplotlib.pyplot as plt

    gradient = result.sensitivity["energy"]["push"]
    y = 2 * np.pi * np.arange(len(gradient)) / len(gradient)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    most = abs(gradient).max()
    limits = {"vmin": -most, "vmax": most, "extent": [0, 2 * np.pi] * 2}
    figure.colorbar(left.imshow(gradient.T, "RdBu_r", origin="lower", **limits))
    left.set(title="d⟨energy⟩ / d(push along x)", xlabel="x", ylabel="y")
    error = np.linalg.norm(result.stderr["energy"]["push"], axis=0)
    right.errorbar(gradient.sum(axis=0), y, xerr=error, fmt="o-", ms=3, lw=0.8)
    right.set(title="its sum along x, ± one error", ylabel="y")
    right.locator_params("x", nbins=5)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    from mpi4py import MPI

    result = parlss.sensitivity(model, wrt="push", response="auto", budget=120, progress=True)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
        draw(result, sys.argv[1] if len(sys.argv) > 1 else "kolmogorov.png")
