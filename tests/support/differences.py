"""A traced model's values and derivatives against plain NumPy and its central differences."""

import numpy as np

import parlss


def check_derivatives(f, size, discrete, steps=3, seed=2):
    """At a state and parameters other than those at which the model was traced."""
    rng = np.random.default_rng(seed)
    params = {"a": 1.4, "b": rng.uniform(1, 2, size)}
    objectives = {"J": lambda u, p: np.sum(u**2 * p.b)}
    h = 0.002 if steps < 10 else 0.0005
    model = parlss.Model(f, rng.uniform(-0.9, 0.9, size), params, objectives, h, discrete=discrete)
    dynamics, findings = model.dynamics(model.parameter_values({}), ["a", "b"], ["J"])
    assert dynamics.traits.is_compiled, findings
    u, p = rng.uniform(-0.9, 0.9, size), model.parameter_values({"a": 1.5})
    steps = 1 if discrete else steps

    def plain(x):
        q = model.layout.namespace(x[size:])

        def both(y):
            return np.append(f(y[:size].copy(), q), objectives["J"](y[:size], q))

        if discrete:
            return both(x)
        y = np.append(x[:size], 0.0)
        for _ in range(steps):
            a = both(y)
            b = both(y + h / 2 * a)
            c = both(y + h / 2 * b)
            y = y + h / 6 * (a + 2 * b + 2 * c + both(y + h * c))
        return np.append(y[:size], y[size] / (h * steps))

    x, edges = np.append(u, p), np.array([0, steps])
    dynamics = dynamics.replace(dt=h, parameters=p)
    with np.errstate(invalid="ignore"):
        expected = np.array([plain(x + e) - plain(x - e) for e in 1e-6 * np.eye(len(x))]).T / 2e-6
        values = np.hstack(dynamics.advance(u[None], edges))[0]
        np.testing.assert_allclose(values, plain(x), 1e-11, 1e-12)
    got = np.hstack(dynamics.propagate(u[None], edges, np.eye(size, len(x)), np.eye(len(p))))[0]
    np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-7 * abs(expected).max())
    w = rng.standard_normal((1, size + 1))
    pulled = np.hstack(dynamics.pull_back(u[None], edges, w[:, :size], w[:, size:]))
    np.testing.assert_allclose(pulled, w @ got, rtol=1e-11, atol=1e-12 * abs(got).max())
