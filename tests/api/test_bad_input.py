"""Each mistake gets an error that names its cause, before any long work."""

import numpy as np
import pytest
from systems import black_box

import parlss
from parlss.model.loader import load_model


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": "rh0"}, "did you mean 'rho'.*sigma, rho, beta, z0"),
        ({"wrt": []}, "at least one parameter"),
        ({"objective": ["x"]}, "unknown objective 'x'; choose from z"),
        ({"set": {"r": 1}}, "unknown parameter 'r'"),
        ({"set": {"rho": [1, 2]}}, "got 2 values"),
        ({"set": {"rho": np.nan}}, "finite"),
        *(
            ({name: x}, f"--{name} must be")
            for name in ("dt", "time", "alpha")
            for x in (0, -1, np.inf, np.nan, "x")
        ),
        ({"spinup": -1}, "--spinup"),
        ({"time": 0.001}, "0.1 steps"),
        ({"time": 1e300}, "steps"),
        ({"regularization": "lots"}, "'auto'"),
        ({"scheme": "euler"}, "trapezoid, shooting, subspace"),
        ({"trajectories": 0}, "at least 1"),
        ({"seed": 1.5}, "whole number"),
        ({"tme": 1}, "did you mean 'time'"),
        ({"directions": 2}, "--scheme subspace"),
        ({"scheme": "trapezoid", "block": 5}, "one step"),
        ({"solver": "direct", "petsc_options": "-ksp_monitor"}, "direct"),
        ({"plot": "figure.doc"}, ".png"),
        ({"output": "."}, "directory"),
        ({"comm": 3}, "communicator"),
        ({"time": 1e12}, "GB of memory"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(parlss.InputError, match=message):
        parlss.sensitivity("lorenz63", **options)


def solve(f=lambda u, p: p.a - u, u0=(1, 2), params=None, J=lambda u, p: u[0], **options):
    return parlss.sensitivity(parlss.Model(f, u0, params or {"a": 1}, {"J": J}, 0.1), **options)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"f": lambda u, p: [1, 2, 3]}, r"shape \(3,\), but u0 has shape \(2,\)"),
        ({"f": lambda u, p: None}, "returns None"),
        ({"f": lambda u: u}, r"must take \(u, p\)"),
        ({"f": lambda u, p: p.b * u}, r"unknown parameter 'b'.*test_bad_input.py, line"),
        ({"f": lambda u, p: 1j * u}, "real numbers"),
        ({"f": lambda u, p: u + np.random.rand()}, "not deterministic"),
        ({"J": lambda u, p: u[:0]}, "empty array"),
        ({"J": 3}, "must be a function"),
        ({"u0": [1, np.inf]}, "u0 must be finite"),
        ({"params": {"a": "one"}}, "parameter 'a' must be real"),
    ],
)
def test_a_bad_model_is_refused(parts, message):
    with pytest.raises(parlss.InputError, match=message):
        solve(**parts)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"f": lambda u, p: [0 * u[0], p.a * u[1] ** 2]},
            r"finite range at t = 0\.\d+ \(variable 1\)",
        ),
        ({"J": lambda u, p: np.log(u[1] - 1.5)}, "objective J is not finite at t = 0.7"),
        (
            {"f": lambda u, p: -p.a * u, "J": lambda u, p: np.sqrt(u[0] + p.a - 1), "u0": [0]},
            "derivative is not finite",
        ),
    ],
)
def test_nothing_that_is_not_finite_is_masked(parts, message):
    with pytest.raises(parlss.ComputationError, match=message):
        solve(**parts)


def test_a_state_too_large_for_shooting_is_sent_to_subspace():
    with pytest.raises(parlss.InputError, match="--scheme subspace"):
        solve(u0=np.zeros(10**6), scheme="shooting")


@pytest.mark.petsc
def test_a_matrix_beyond_petscs_indices_is_refused(monkeypatch):
    monkeypatch.setattr("parlss.shadowing.kkt.petsc.largest_index", lambda: 1000)
    with pytest.raises(parlss.InputError, match="64-bit indices"):
        parlss.sensitivity("lorenz63")


@pytest.mark.parametrize(
    ("options", "message"), [({"dt": 0.02}, "drop --dt"), ({"scheme": "trapezoid"}, "du/dt")]
)
def test_a_stepper_keeps_its_own_step(options, message):
    with pytest.raises(parlss.InputError, match=message):
        parlss.sensitivity(black_box(parlss.builtin("lorenz63")), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def f(:\n", "SyntaxError.*line 1"),
        ("x = 1\n", "define `model"),
        ("import parlss\nmine = parlss.builtin('ks')\n", "NAME, from mine"),
        ("raise SystemExit(0)\n", "SystemExit"),
    ],
)
def test_a_bad_model_file_is_refused(tmp_path, text, message):
    (tmp_path / "m.py").write_text(text)
    with pytest.raises(parlss.InputError, match=message):
        load_model(str(tmp_path / "m.py"))
