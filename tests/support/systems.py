"""Models for tests, none of them built in. The chaotic ones have published equations."""

import numpy as np

import parlss


def rossler(u, p):  # Rössler, 1976
    x, y, z = u
    return [-y - z, x + p.a * y, 0.2 + z * (x - 5.7)]


def chen(u, p):  # Chen and Ueta, 1999
    x, y, z = u
    return [p.a * (y - x), (28 - p.a) * x - x * z + 28 * y, x * y - 3 * z]


def halvorsen(u, p):  # in Sprott, Chaos and Time-Series Analysis, 2003
    return -p.a * u - 4 * np.roll(u, -1) - 4 * np.roll(u, -2) - np.roll(u, -1) ** 2


def thomas(u, p):  # Thomas, 1999
    return np.sin(np.roll(u, -1)) - p.a * u


def lorenz84(u, p):  # Lorenz, 1984
    x, y, z = u
    return [-(y**2) - z**2 + p.a * (8 - x), x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z]


def shimizu_morioka(u, p):  # Shimizu and Morioka, 1980
    x, y, z = u
    return [y, x - p.a * y - x * z, x**2 - 0.45 * z]


def lorenz(u, p):  # Lorenz, 1963
    x, y, z = u
    return [10 * (y - x), x * (p.a - z) - y, x * y - 8 / 3 * z]


# f, u0, its parameter a, dt
CHAOS = {
    "rossler": (rossler, [1, 1, 0.1], 0.2, 0.02),
    "chen": (chen, [-3, 2, 20], 35, 0.002),
    "halvorsen": (halvorsen, [-5, 0, 0], 1.27, 0.005),
    "thomas": (thomas, [0.1, 0, 0], 0.18, 0.05),
    "lorenz84": (lorenz84, [1, 1, 1], 0.25, 0.01),
    "shimizu_morioka": (shimizu_morioka, [0.1, 0.1, 0.1], 0.75, 0.02),
    "lorenz": (lorenz, [1, 1, 20], 28, 0.01),
}
EXACT = {"shift": 1.0, "speed": 0.0, "offset": 1.0}


def with_exact_answers(name, variable=2, **keywords):
    """The system with three more parameters, whose effect on <u[variable]> is in EXACT."""
    f, u0, a, dt = CHAOS[name]
    direction = np.eye(3)[variable]
    return parlss.Model(
        lambda u, p: p.speed * np.array(f(u - p.shift * direction, p)),
        u0,
        {"a": a, "shift": 0, "speed": 1, "offset": 0},
        {"J": lambda u, p: u[variable] + p.offset},
        dt,
        **keywords,
    )


def lorenz96_with_a_forcing_each(size=12, objectives=None):
    return parlss.Model(
        lambda u, p: (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - p.damping * u + p.F,
        np.sin(np.arange(size) ** 2),
        {"F": np.full(size, 8.0), "damping": 1},
        objectives or {"mean": lambda u, p: u.mean(), "work": lambda u, p: u @ p.F},
        dt=0.01,
        spinup=20,
    )


def black_box(model, counter=None):
    """The model as a Stepper. It runs the compiled RK4, of which parlss sees nothing."""
    layout, names = model.layout, list(model.objectives)
    dynamics = model.dynamics(model.parameter_values({}), [], names)[0].replace(dt=model.dt)

    def step(u, p, n):
        if counter is not None:
            counter.append(n)
        moved = dynamics.replace(parameters=layout.flatten(vars(p)))
        states = moved.orbit(u, np.arange(n + 1))[0]
        return states[-1], moved.field.advance(states, np.arange(n + 1))[1]

    return parlss.Stepper(
        step, model.u0, model.params, names, model.dt, time=model.time, spinup=model.spinup
    )


def states_of(model, steps, **changes):
    """A trajectory on the attractor, with a row for each step."""
    result = parlss.sensitivity(model, time=steps * model.dt, scheme="trapezoid", set=changes)
    return result.u


def flat(nested):
    """Every number of `result.sensitivity`, or of a table shaped like it."""
    return np.concatenate([np.ravel(x) for row in nested.values() for x in row.values()])


def assert_same(a, b, tolerance):
    np.testing.assert_allclose(flat(a), flat(b), rtol=tolerance, atol=tolerance)


def warns(result, phrase):
    return any(phrase in warning for warning in result.warnings)
