"""The forms in which scientists write models are traced, and mean what they mean in NumPy."""

import cmath
import functools
import math
from math import exp

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse as sparse
import scipy.special as special
from differences import check_derivatives
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import zeros
from scipy.fft import irfft, rfft

import parlss
from parlss.model.dynamics import compiling

M = 24
RNG = np.random.default_rng(0)
WAVES = np.fft.rfftfreq(M) * 6
BANDS = sparse.diags([1.0, -2.0, 1.5], [-1, 0, 2], (M, M)).tocsr()
TALL = sparse.random(400, M, 0.5, random_state=1).tocsc()
WIDE = RNG.standard_normal((M, 400)) / 20
POINTS = np.sort(RNG.uniform(-0.7, 0.7, 300))
BUFFER = np.empty(M)


def upwind(u, p):
    du = zeros(M)
    for i in range(M):
        if u[i] > 0:
            flux = u[i] * (u[i] - u[i - 1])
            du[i] += p.a
        elif u[i] < -0.5 and not u[i - 1] > 0:
            flux = 2 * u[i] ** 2
            du *= 0.99
        else:
            flux = u[i] * (u[(i + 1) % M] - u[i])
        du[i] -= flux
    return du


def rate(v, gain):
    if v < -0.2:
        return 0.0
    scaled = gain * v
    if 0 < v < 0.4:
        return exp(scaled)
    return math.tanh(scaled)


def appended(u, p):
    out = []
    for x in u:
        if x > 0:
            out.append(x * p.a)
        else:
            out.append(x * x)
    return out


def guarded(u, p):
    if u[0] > 1e6:
        raise ValueError("out of range")
    for x in u[:3]:
        if x > 0:
            break
    return u * x * p.a


def buffered(u, p):
    np.multiply(u, p.a, out=BUFFER)
    BUFFER[1:] += u[:-1] ** 2
    return BUFFER


class Solver:
    def __init__(self):
        self.work, self.calls = np.zeros(M), 0

    def flux(self, u):
        self.work[:] = np.sin(u)
        return self.work

    def __call__(self, u, p):
        self.calls += 1
        return self.flux(u) * p.a


def factory():
    def inner(u, a):
        d = np.zeros(len(u), dtype=float)
        d[:] = a - u**2
        return d

    return functools.partial(lambda u, p, extra: inner(u, p.a) + extra, extra=1)


def waves(u, p):
    z = u[::2] + 1j * u[1::2]
    dz = (1 + 1j * p.a) * z - abs(z) ** 2 * z + np.exp(1j * np.angle(z)) / (2 + z.conj()) + z**3
    dz[0] += cmath.exp(z[1]) + complex(u[0], p.a) + np.sqrt(2 + z[2]) * np.sin(z[3])
    return np.column_stack([dz.real, np.imag(dz)]).ravel()


def masses(u, p):
    matrix = np.array([[u[0], p.a, 1], [2, u[1], np.cos(u[2])], [u[3], 3, u[4]]])
    few = np.linalg.solve(matrix, u[5:8]) + np.linalg.det(matrix) + np.linalg.inv(matrix)[0]
    return np.r_[few, scipy.linalg.solve(np.eye(M - 3) + 0.1, u[3:])]


def masked(u, p):
    du = p.a * u
    du[u < 0] = 0.0
    du[u > 0.5] *= 2
    du[du > 0.2] = np.sin(u[du > 0.2]) + p.b[du > 0.2]
    return du


FORMS = {
    "rfft": lambda u, p: np.fft.irfft(1j * WAVES * np.fft.rfft(u * u) * p.a),
    "fft": lambda u, p: np.fft.ifft(np.fft.fft(u, norm="ortho") ** 2 * p.b).real,
    "odd and prime lengths": lambda u, p: (
        np.fft.irfft(np.fft.rfft(u, 21) * p.a, 25)[:M] + abs(np.fft.fft(u, 37))[:M]
    ),
    "fft2": lambda u, p: np.real(np.fft.ifft2(np.fft.fft2(u.reshape(4, 6)) ** 2)).ravel(),
    "rfft2": lambda u, p: scipy.fft.irfft2(np.fft.rfft2(u.reshape(6, 4)) ** 2 * p.a).ravel(),
    "scipy.fft": lambda u, p: irfft(rfft(np.sin(u)) * WAVES) + scipy.fft.fft(u).imag,
    "complex": waves,
    "sparse": lambda u, p: BANDS @ u**2 + p.a * BANDS @ u + u @ BANDS + BANDS.dot(p.b) + BANDS * u,
    "sparse sums": lambda u, p: (p.a * BANDS - BANDS.T) @ u + (BANDS * p.a).dot(u * u),
    "large matrices": lambda u, p: WIDE @ np.tanh(TALL @ (u * p.b)),
    "solve": masses,
    "interp": lambda u, p: (
        np.interp(u, POINTS, np.sin(3 * POINTS)) + np.interp(u, [-0.5, 0, 0.3], p.b[:3], left=1)
    ),
    "periodic interp": lambda u, p: np.interp(9 * u, [0.5, 1, 2], [1, 3, 2], period=2.5),
    "gradient": lambda u, p: (
        np.gradient(u * u, p.a)
        + np.gradient(u, POINTS[::12][:M], edge_order=2) / 100
        + np.gradient(u.reshape(4, 6), 0.5, 2)[1].ravel()
    ),
    "special": lambda u, p: (
        special.erfc(u)
        + special.gamma(2 + u)
        + special.gammaln(p.b)
        + special.digamma(u - 2.05) / 99
    ),
    "more special": lambda u, p: (
        special.exprel(u) + special.xlogy(p.b, 2 + u) + special.softmax(u) + special.logsumexp(u)
    ),
    "Bessel": lambda u, p: special.j0(u) + special.jv(2, 3 * u) + special.i1(u) * special.k0(p.b),
    "math": lambda u, p: [
        math.sin(x) * math.sqrt(p.a) + math.log(2 + x, 3) + math.atan2(x, 2) + float(x) for x in u
    ],
    "min and max": lambda u, p: [max(x, 0.1) * min(1, x, p.a - 1) + max(u) for x in u],
    "if in a loop": upwind,
    "early returns": lambda u, p: [rate(x, p.a) for x in u],
    "conditional expression": lambda u, p: [x * x if x > 0 or x < -0.7 else p.a * x for x in u],
    "append": appended,
    "raise and break": guarded,
    "masks": masked,
    "buffer": buffered,
    "object": Solver(),
    "closure": factory(),
    "full": lambda u, p: u * np.full(M, p.a, dtype=float) + np.array([*u], dtype=float),
    "booleans": lambda u, p: (
        u * ((u > 0) + (u > 0.3))
        + u * np.sum(u > 0)
        + u * ((u > 0).astype(float) + (u > 0.3))
        + u * ((p.a > 1) + (p.a > 0))
        + u * np.array([u[0] > 0, u[1] > 0, u[2] > 0]).sum()
    ),
    "nan_to_num": lambda u, p: np.nan_to_num(np.sqrt(u)) + np.nan_to_num(np.array([*np.log(u)])),
    "clip": lambda u, p: np.clip(u, 0, None) + np.clip(u, a_min=-0.2, a_max=0.4) * np.amax(u),
    "norms": lambda u, p: u * np.linalg.norm(u, 1) + np.linalg.norm(u, np.inf) + np.ptp(u),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_form_is_traced_and_differentiated_exactly(name):
    check_derivatives(FORMS[name], M, discrete=True)


def test_tracing_leaves_everything_as_it_was():
    solver, before = Solver(), (np.zeros, math.sin, dict(globals()), upwind.__code__)
    for f in (solver, upwind, buffered):
        model = parlss.Model(f, np.ones(M), {"a": 1}, {"x": lambda u, p: u[0]}, discrete=True)
        assert model.dynamics(model.parameter_values({}), ["a"], ["x"])[0].traits.is_compiled
    assert before == (np.zeros, math.sin, globals(), upwind.__code__)
    assert solver.work.dtype == BUFFER.dtype == float


def test_a_transform_and_a_large_matrix_are_one_node_each(monkeypatch):
    monkeypatch.setattr(compiling, "_is_large", lambda *_: False)
    size = 2048
    matrix = sparse.random(size, size, 0.05, random_state=0).tocsr()

    def f(u, p):
        return np.fft.irfft(np.fft.rfft(matrix @ u) * p.a) / 1000

    model = parlss.Model(f, np.ones(size), {"a": 1}, {"x": lambda u, p: u[0]}, discrete=True)
    trace = model.dynamics(model.parameter_values({}), ["a"], ["x"])[0].steps.code.trace
    assert len(trace.graph.maps) == 3
    assert max(trace.outputs) < 40 * size < matrix.nnz / 2


def _spectral(x):
    return np.fft.irfft(np.fft.rfft(x) * (0.5 + 0.2j), len(x))


LEAVES = [lambda u, p: u, lambda u, p: np.roll(u, 2), lambda u, p: p.a + 0 * u, lambda u, p: p.b]
BINARY = [
    *(np.add, np.subtract, np.multiply, np.hypot, np.logaddexp),
    lambda a, b: a / (2 + b * b),
    lambda a, b: np.where(a > 0.11, a, b),
    lambda a, b: np.array([max(x, y + 0.01) for x, y in zip(a, b, strict=True)]),
    lambda a, b: ((a + 1j * b) ** 2).imag,
    lambda a, b: a * ((a > 0.13) + (b > 0.17)),
]
UNARY = [
    *(np.sin, np.negative, np.square, np.cumsum, special.erf, _spectral),
    lambda a: a - np.mean(a),
    lambda a: 0 * a,
    lambda a: 1 / (1 + np.exp(-a)),
    lambda a: np.array([math.cos(x) if x > 0.07 else x for x in a]),
    lambda a: np.interp(a, POINTS[::40], np.cos(POINTS[::40])),
    lambda a: sparse.eye(len(a), k=-1).tocsr() @ a,
]
PROGRAMS = st.recursive(
    st.sampled_from(LEAVES),
    lambda parts: (
        st.builds(
            lambda op, f, g: lambda u, p: op(f(u, p), g(u, p)),
            st.sampled_from(BINARY),
            parts,
            parts,
        )
        | st.builds(lambda op, f: lambda u, p: op(f(u, p)), st.sampled_from(UNARY), parts)
    ),
    max_leaves=6,
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(PROGRAMS, st.sampled_from([(1, 1), (3, 3), (6, 1), (18, 14)]), st.integers(0, 99))
def test_any_program_has_numpys_values_and_derivatives(program, shape, seed):
    # With 18 variables, 14 steps are enough for Gregory's rule.
    size, steps = shape
    check_derivatives(program, size, discrete=steps == 1, steps=steps, seed=seed)
