"""Two-dimensional Kolmogorov flow: where to push the fluid to change its mean energy.

    mpiexec -n 2 python examples/kolmogorov.py [PICTURE.png]

The force sin(4y) drives a chaotic flow in a periodic box, at a Reynolds number of 40 and with a
little drag. The code is an ordinary pseudo-spectral one, whose state is the vorticity's Fourier
coefficients. `push` is an extra force along x at every point, and one adjoint gives the energy's
gradient in all of them. As a batch job:

    sbatch slurm/solve.sbatch examples/kolmogorov.py --scheme auto --trajectories auto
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

    w = result.u[-1].reshape(model.u0.shape)
    maps = {
        "vorticity at one moment": np.fft.irfft2(w[..., 0] + 1j * w[..., 1]),
        "d⟨energy⟩ / d(push along x)": result.sensitivity["energy"]["push"],
        "its standard error": result.stderr["energy"]["push"],
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for panel, (title, values), like in zip(axes, maps.items(), (0, 1, 1), strict=True):
        most = abs(list(maps.values())[like]).max()
        image = panel.imshow(
            values.T, "RdBu_r", vmin=-most, vmax=most, origin="lower", extent=[0, 2 * np.pi] * 2
        )
        panel.set(title=title, xlabel="x", ylabel="y")
        figure.colorbar(image)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    from mpi4py import MPI

    options = {"scheme": "auto", "trajectories": 2, "fields": True, "progress": True}
    result = parlss.sensitivity(model, wrt=["force", "push"], **options)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
        draw(result, sys.argv[1] if len(sys.argv) > 1 else "kolmogorov.png")
