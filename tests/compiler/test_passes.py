"""Fields that are large enough to be split into pieces, against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parlss
from parlss.model.dynamics.blockwise import BlockwiseSteps

SHAPE = 22, 24
SIZE = 22 * 24
RNG = np.random.default_rng(0)
SHUFFLED = RNG.permutation(SIZE).reshape(SHAPE)
REPEATED = RNG.integers(SIZE, size=SHAPE)
MASK = RNG.random(SHAPE) < 0.5


def inside(a, b):
    du = 0 * a
    du[1:-1, 1:-1] = a[2:, 1:-1] * b[:-2, 1:-1] - a[1:-1, 2:] + b[1:-1, :-2]
    return du


def masked(a, b):
    du = a.copy()
    du[MASK] = b[MASK] ** 2
    du[3, 4] += a[0, 0] * b[5, 5]
    return du


MOVES = [
    lambda a, b: a * b,
    lambda a, b: np.roll(a, 1, 0) - np.roll(b, -2, 1),
    lambda a, b: np.concatenate([a[11:] * b[:11], np.sin(b[11:])]),
    lambda a, b: np.pad(a, 1)[2:, :-2] + np.pad(b, 2, "edge")[:-4, 3:-1],
    lambda a, b: a * b.mean() + a[0] * b.mean(axis=1, keepdims=True),
    lambda a, b: a.ravel()[SHUFFLED] / (2 + b.ravel()[REPEATED] ** 2),
    lambda a, b: np.stack([a[i] * b[-i] for i in range(len(a))]),
    lambda a, b: np.stack([a[:, ::2], b[::-1, 1::2] * a[:, ::2]], axis=-1).reshape(SHAPE),
    lambda a, b: a[::-1],
    inside,
    masked,
]
PROGRAMS = st.lists(
    st.tuples(st.sampled_from(MOVES), st.integers(0, 5), st.integers(0, 5)), min_size=2, max_size=4
)


def check_against_numpy(f, discrete, steps=2, dt=0.1):
    def objective(u, p):
        return np.mean(u[1:] ** 2) * p.a

    u0 = np.random.default_rng(1).normal(size=SHAPE) / 2
    timing = {"discrete": True} if discrete else {"dt": dt}
    model = parlss.Model(f, u0, {"a": 0.7}, {"J": objective}, **timing)
    dynamics, _ = model.dynamics(model.parameter_values({}), ["a"], ["J"])
    assert isinstance(dynamics.steps, BlockwiseSteps)

    def end(u, a):
        u = u.reshape(SHAPE)
        p = type("Parameters", (), {"a": a})
        for _ in range(steps):
            k1 = f(u, p)
            k2 = f(u + dt / 2 * k1, p)
            k3 = f(u + dt / 2 * k2, p)
            u = k1 if discrete else u + dt / 6 * (k1 + 2 * k2 + 2 * k3 + f(u + dt * k3, p))
        return u.ravel()

    def tangent(u, v, a=0.7, da=0.0):
        return end(u + 1e-30j * v, a + 1e-30j * da).imag / 1e-30

    def bent(v, w, da=0.0, h=1e-5):
        ahead, behind = (tangent(u + x * w, v, 0.7 + x * da) for x in (h, -h))
        return (ahead - behind) / (2 * h)

    def assert_close(found, expected, share):
        np.testing.assert_allclose(
            found, expected, rtol=0, atol=share * (1 + np.abs(expected).max())
        )

    u, edges = u0.ravel(), np.array([0, steps])
    columns, costates = np.random.default_rng(2).normal(size=(2, 6, SIZE))
    assert_close(dynamics.advance(u[None], edges)[0][0], end(u, 0.7), 1e-12)
    expected = [tangent(u, v, da=i == 5) for i, v in enumerate(columns)]
    assert_close(dynamics.propagate(u[None], edges, columns.T, np.eye(1))[0][0].T, expected, 1e-12)
    start, gradient = dynamics.pull_back(u[None], edges, costates[:1], np.zeros((1, 1)))
    assert_close(start[0] @ columns[5] + gradient[0, 0], costates[0] @ expected[5], 1e-11)
    given = columns.T[None], np.zeros((1, 6)), costates.T[None]
    found, pulled_back = dynamics.curvature(u[None], edges, *given)
    assert_close(pulled_back[0].T @ columns[0], costates @ expected[0], 1e-11)
    assert_close(found.h[0], sum(bent(v, v) for v in columns), 1e-6)
    mixed = sum(y @ bent(v, costates[0], 1.0) for v, y in zip(columns, costates, strict=True))
    assert_close(found.in_start[0] @ costates[0] + found.in_parameters[0, 0], mixed, 1e-6)


@pytest.mark.parametrize("examples", [3, pytest.param(20, marks=pytest.mark.long)])
def test_any_program_of_moves_has_numpys_derivatives(examples):
    @settings(
        max_examples=examples, derandomize=True, deadline=None, database=None, phases=["generate"]
    )
    @given(PROGRAMS, st.booleans())
    def check(program, discrete):
        def f(u, p):
            values = [u, u * p.a]
            for move, *operands in program:
                values.append(move(*(values[-1 - i % len(values)] for i in operands)) / 2)
            return values[-1] + values[-2]

        check_against_numpy(f, discrete)

    check()


def test_a_flow_with_edges_and_a_mean_has_numpys_derivatives():
    check_against_numpy(lambda u, p: inside(u, p.a * u) - masked(u, u) * u.mean(), discrete=False)


def test_a_map_that_moves_entries_does_not_overwrite_those_that_it_still_needs():
    check_against_numpy(lambda u, p: np.roll(u, 1) * p.a + u[::-1] ** 2 / 4, discrete=True)


def test_a_large_stencil_keeps_its_sparse_pattern():
    model = parlss.builtin("lorenz96", 600)
    dynamics, _ = model.dynamics(model.parameter_values({}), ["F"], ["mean"])
    assert isinstance(dynamics.steps, BlockwiseSteps)
    assert dynamics.pattern().sum() == 4 * 600
