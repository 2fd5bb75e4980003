"""Models in JAX, against the same equations traced from NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from commands import LORENZ, run
from systems import assert_same, warns

import parlss
from parlss.survey import pilot as pilot_run

pytestmark = pytest.mark.jax


@pytest.fixture(scope="module")
def jnp():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.numpy


@pytest.fixture
def unscaled(monkeypatch):
    """The pilot's runs are chaotic, so its scales would differ a little."""

    def pilot(*arguments, run=pilot_run.run_pilot):
        plan, sample = run(*arguments)
        return replace(plan, scale=np.ones_like(plan.scale), limits=np.zeros(0)), sample

    monkeypatch.setattr(pilot_run, "run_pilot", pilot)


def both(jnp, make):
    return make(np, "numpy"), make(jnp, "jax")


def closure(xp, backend):
    """Lorenz 96 on 8 sites, closed by a network of 321 weights."""

    def f(u, p):
        h = xp.tanh(xp.tanh(u[:, None] / 10 @ p.W1 + p.b1) @ p.W2 + p.b2)
        advected = (xp.roll(u, -1) - xp.roll(u, 2)) * xp.roll(u, 1)
        return advected - 1.5 * u + 18 + (h @ p.W3)[:, 0] + p.b3

    rng = np.random.default_rng(0)
    shapes = {"W1": (1, 16), "b1": 16, "W2": (16, 16), "b2": 16, "W3": (16, 1), "b3": ()}
    weights = {name: rng.normal(size=shape) / 4 for name, shape in shapes.items()}
    energy = {"energy": lambda u, p: xp.mean(u**2)}
    return parlss.Model(f, rng.normal(size=8), weights, energy, 0.005, backend=backend)


@pytest.mark.long
def test_a_networks_gradient_is_that_of_numpy(jnp, unscaled):
    models = both(jnp, closure)
    # Chaos would magnify the rounding, so both get the same states. In blocks of more than ten
    # steps, the two would sum the objective's tangent by different rules.
    run = parlss.sensitivity(models[0], time=8, spinup=5, wrt="b3", block=1, check=False)
    options = {"trajectory": run.u, "scheme": "shooting", "block": 10, "regularization": 1e-3}
    ours, theirs = (parlss.sensitivity(x, check=False, **options) for x in models)
    assert theirs.options["mode"] == "adjoint"
    assert_same(ours.sensitivity, theirs.sensitivity, 1e-9)


@pytest.mark.parametrize("kind", ["forced flow", "complex map"])
def test_every_derivative_is_that_of_numpy(jnp, kind):
    def make(xp, backend):
        def f(u, p, t):
            return [u[1] * xp.cos(p.a[0] * t), -xp.sin(u[0]) * p.b + p.a[1] * u[1] ** 2 / 9]

        u0 = [0.3, 0.5] if kind == "forced flow" else [0.3 + 0.1j, 0.5]
        J = {"J": lambda u, p, t: xp.real(u[0] * u[1]) * p.b + t}
        timing = {"dt": 0.05} if kind == "forced flow" else {"discrete": True}
        return parlss.Model(f, u0, {"a": [1.0, 2.0], "b": 0.7}, J, backend=backend, **timing)

    found = []
    for model in both(jnp, make):
        rng = np.random.default_rng(0)
        dynamics, findings = model.dynamics(model.parameter_values({}), ["a", "b"], ["J"])
        assert not findings
        m = dynamics.size
        starts, edges = rng.normal(size=(2, m)) / 2, np.array([3, 8, 11])
        columns, costates = rng.normal(size=(2, 2, m, 3))
        bent, pulled_back = dynamics.curvature(starts, edges, columns, np.zeros((2, 3)), costates)
        found.append([
            *dynamics.orbits(starts, rng.normal(size=(2, 3)), edges),
            *dynamics.propagate(starts, edges, columns[0], np.eye(3, 2)),
            *dynamics.pull_back(starts, edges, costates[..., 0], np.ones((2, 1))),
            *(bent.h, bent.in_start, bent.in_parameters, pulled_back),
        ])  # fmt: skip
    for ours, theirs in zip(*found, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def lorenz(xp, backend):
    def f(u, p):
        return xp.stack(
            [p.s * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]
        )

    return parlss.Model(f, [1, 1, 20], {"s": 10}, {"z": lambda u, p: u[2]}, 0.01, backend=backend)


@pytest.mark.long
def test_the_full_response_is_that_of_numpy(jnp, unscaled):
    models = both(jnp, lorenz)
    states = parlss.sensitivity(models[0], time=60, block=1, check=False).u
    options = {"trajectory": states, "response": "full", "block": 50, "regularization": 1e-2}
    ours, theirs = (parlss.sensitivity(x, **options) for x in models)
    assert_same(ours.unstable, theirs.unstable, 1e-7)
    assert theirs.check["z"]["s"] == pytest.approx(0.147, abs=4 * theirs.check_stderr["z"]["s"])


def relaxing(f, **keywords):
    return parlss.Model(f, [1.0], {"a": 0.0}, {"u": lambda u, p: u[0]}, 0.1, time=60, **keywords)


def test_a_parameter_on_a_branch_of_its_own_keeps_its_derivative(jnp):
    model = relaxing(lambda u, p: jnp.where(p.a != 0, p.a, 0.0) + 1 - u, backend="jax")
    result = parlss.sensitivity(model, check=False)
    assert result.sensitivity["u"]["a"] == pytest.approx(1, abs=1e-6)


def test_what_jax_would_get_wrong_is_refused(jnp):
    import jax

    cases = {
        "single precision": lambda u, p: p.a - u.astype(jnp.float32),
        "cannot trace.*jnp.where": lambda u, p: p.a - u if u[0] > 0 else -u,
        "stop_gradient": lambda u, p: jax.lax.stop_gradient(p.a) - u,
    }
    for message, f in cases.items():
        with pytest.raises(parlss.InputError, match=message):
            parlss.sensitivity(relaxing(f, backend="jax"))
    home = jax if hasattr(jax, "enable_x64") else jax.experimental  # where it was at first
    with home.enable_x64(False), pytest.raises(parlss.InputError, match="jax_enable_x64"):
        parlss.sensitivity(relaxing(lambda u, p: p.a - u, backend="jax"))


def test_a_jax_function_without_the_keyword_is_told_of_it(jnp):
    scope = {"jnp": jnp}  # as a user's file has it
    result = parlss.sensitivity(
        relaxing(eval("lambda u, p: jnp.sin(p.a) - u", scope)), time=4, spinup=0, check=False
    )
    assert warns(result, 'backend="jax"')
    with pytest.raises(parlss.InputError, match='backend="jax"'):
        parlss.sensitivity(relaxing(eval("lambda u, p: u.at[0].set(jnp.sin(p.a))", scope)))


def mean_and_slope(f, **options):
    timing = {"dt": 0.2, "time": 60, "spinup": 30}
    model = parlss.Model(f, [0.5], {"a": 1.0}, {"x": lambda u, p: u[0]}, backend="jax", **timing)
    result = parlss.sensitivity(model, check=False, **options)
    return result.mean["x"], result.sensitivity["x"]["a"]


def with_constant(jax, c):
    table = jax.numpy.full(400, c / 400)
    return lambda u, p: p.a + jax.jit(lambda x: (x * table).sum())(1.0) - u


def with_callback(jax, c):
    def table(t):
        return np.asarray(c + 0 * np.asarray(t))

    shape = jax.ShapeDtypeStruct((), float)
    return lambda u, p, t: p.a - u + jax.pure_callback(table, shape, t, vmap_method="sequential")


@pytest.mark.parametrize("make", [with_constant, with_callback])
def test_no_cache_and_no_checkpoint_takes_one_model_for_another(jnp, make, tmp_path):
    import jax

    assert mean_and_slope(make(jax, 1.0), checkpoint=tmp_path)[0] == pytest.approx(2)
    assert mean_and_slope(make(jax, 2.0))[0] == pytest.approx(3)
    assert mean_and_slope(make(jax, 1.0), checkpoint=tmp_path)[0] == pytest.approx(2)
    with pytest.raises(parlss.InputError, match="the model's hash differs"):
        mean_and_slope(make(jax, 2.0), checkpoint=tmp_path)


def test_a_mended_derivative_rule_is_taken_up(jnp):
    import jax

    def doubling(slope):
        double = jax.custom_jvp(lambda x: 2 * x)
        double.defjvp(lambda x, dx: (2 * x[0], slope * dx[0]))
        return lambda u, p: double(p.a) - u

    for wrong, right in [
        (doubling(np.array(3.0)), doubling(np.array(2.0))),
        (lambda u, p: 2 * jax.lax.stop_gradient(p.a) - u, lambda u, p: 2 * p.a - u),
    ]:
        with pytest.raises(parlss.InputError, match="not those of its own differences"):
            mean_and_slope(wrong)
        assert mean_and_slope(right)[1] == pytest.approx(2)


def usual_forms(jax):
    """Each gives x² for x > 0."""
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (square(x), x), lambda x, costate: (2 * x * costate,))

    def root(x):
        def is_far(y):
            return abs(y * y - x) > 1e-14 * x

        return jax.lax.while_loop(is_far, lambda y: (y + x / y) / 2, x)

    return {
        "jit": lambda x: x * x,
        "custom_vjp": square,
        "while_loop": lambda x: root(x**4),
        "mean of booleans": lambda x: x * x * jax.numpy.mean(jax.numpy.ones(4) * x > 0),
    }


@pytest.mark.parametrize("form", ["jit", "custom_vjp", "while_loop", "mean of booleans"])
def test_jax_as_people_write_it_gives_its_adjoint(jnp, form):
    import jax

    square = usual_forms(jax)[form]
    f = jax.jit(lambda u, p: p.a.sum() - square(u[0]) + 0 * u)
    objectives = {"x": lambda u, p: u[0]}
    model = parlss.Model(f, [1.5], {"a": np.full(40, 0.1)}, objectives, 0.1, backend="jax")
    result = parlss.sensitivity(model, time=30, spinup=30, scheme="subspace", check=False)
    assert result.sensitivity["x"]["a"] == pytest.approx(np.full(40, 0.25), abs=1e-6)
    assert warns(result, "lax.scan") == (form == "while_loop")
    if form == "while_loop":
        with pytest.raises(parlss.InputError, match=r"second derivatives.*lax.scan"):
            parlss.sensitivity(model, response="full")


def test_a_custom_adjoint_has_the_second_derivatives_of_its_function(jnp):
    import jax

    def curvature(square):
        model = relaxing(lambda u, p: p.a - square(u) * (1 + p.a), backend="jax")
        dynamics = model.dynamics(np.array([0.5]), ["a"], ["u"])[0]
        ones = np.ones((1, 1, 1))
        found = dynamics.curvature(ones[0], np.array([0, 3]), ones, ones[0], ones)[0]
        return np.hstack([np.ravel(x) for x in vars(found).values()])

    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, costate: (2 * x * costate,))
    assert curvature(square) == pytest.approx(curvature(lambda x: x * x), rel=1e-12)


def test_a_custom_adjoint_that_calls_itself_is_refused_second_derivatives(jnp):
    import jax

    square = usual_forms(jax)["custom_vjp"]
    model = relaxing(lambda u, p: 1 + p.a - square(u), backend="jax")
    with pytest.raises(parlss.InputError, match=r"second derivatives.*as a custom_jvp"):
        parlss.sensitivity(model, response="full")


def test_the_command_holds_jax_to_one_thread(tmp_path):
    model = "import os, parlss; assert os.environ['PJRT_NPROC'] == '1'\n" + LORENZ
    (tmp_path / "m.py").write_text(model)
    assert run("solve", "m.py", "--time", 20, "--no-check", cwd=tmp_path).returncode == 0
