"""A simulator that brings its own derivatives: Lorenz 96 in JAX, with a field of forcings.

With the adjoint, the gradient in every forcing costs no more than that in a few. JAX is not
installed with parlss: pip install jax.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import parlss

jax.config.update("jax_enable_x64", True)
SIZE, DT = 12, 0.02


@functools.partial(jax.jit, static_argnums=2)
def simulate(u, F, n):
    # The field has any resolution, and each variable feels the part of it that is nearby.
    angles = 2 * np.pi * (np.arange(SIZE)[:, None] / SIZE - np.arange(len(F)) / len(F))
    weights = np.exp(8 * np.cos(angles))
    forcing = weights / weights.sum(axis=1, keepdims=True) @ F

    def f(u):
        return (jnp.roll(u, -1) - jnp.roll(u, 2)) * jnp.roll(u, 1) - u + forcing

    def rk4(u, _):
        a = f(u)
        b = f(u + DT / 2 * a)
        c = f(u + DT / 2 * b)
        u = u + DT / 6 * (a + 2 * b + 2 * c + f(u + DT * c))
        return u, jnp.mean(u**2, keepdims=True) / 2

    return jax.lax.scan(rk4, u, length=n)


@functools.partial(jax.jit, static_argnums=2)
def forwards(u, F, n, du, dF):
    return jax.jvp(lambda u, F: simulate(u, F, n), (u, F), (du, dF))[1]


@functools.partial(jax.jit, static_argnums=2)
def backwards(u, F, n, end, history):
    return jax.vjp(lambda u, F: simulate(u, F, n), u, F)[1]((end, history))


def step(u, p, n):
    return simulate(u, p.F, n)


def tangent(u, p, n, du, dp):
    return forwards(u, p.F, n, du, dp.F)


def adjoint(u, p, n, end, history):
    in_u, in_F = backwards(u, p.F, n, end, history)
    return in_u, {"F": in_F}


def with_forcings(count):
    u0 = np.sin(np.arange(SIZE) ** 2)
    params = {"F": np.full(count, 8.0)}
    derivatives = {"tangent": tangent, "adjoint": adjoint}
    return parlss.Stepper(step, u0, params, ["energy"], DT, time=500, spinup=20, **derivatives)


model = with_forcings(1000)

if __name__ == "__main__":
    gradient = parlss.sensitivity(model).sensitivity["energy"]["F"]
    print(f"raising all {len(gradient)} forcings by 1 raises the energy by {gradient.sum():.2f}")
