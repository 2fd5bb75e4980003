"""Objectives that are arrays, derived values, and nested parameters."""

import json
import pickle

import numpy as np
import pytest

import parlss

pytestmark = pytest.mark.filterwarnings("ignore::parlss.ParlssWarning")
PARAMS = {"rho": 28.0, "beta": 8 / 3}


def lorenz(u, p):
    x, y, z = u
    return [10 * (y - x), x * (p.rho - z) - y, x * y - p.beta * z]


def model_of(objectives, f=lorenz, params=PARAMS, **keywords):
    return parlss.Model(f, [1, 1, 20], params, objectives, 0.01, time=200, **keywords)


def in_python(u, p):
    return [float(x) for x in json.loads(json.dumps(lorenz(u, p)))]


@pytest.mark.parametrize(
    "options", [{}, {"mode": "adjoint"}, {"scheme": "subspace"}, {"response": "full"}], ids=str
)
def test_an_array_objective_gives_what_its_entries_give(options):
    whole = parlss.sensitivity(model_of({"m": lambda u, p: np.outer(u[1:], u)}), **options)
    entries = {f"{i}{j}": lambda u, p, i=i, j=j: u[1 + i] * u[j] for i, j in np.ndindex(2, 3)}
    single = parlss.sensitivity(model_of(entries), **options)
    assert whole.mean["m"].ravel() == pytest.approx(list(single.mean.values()), rel=1e-10)
    for table in ("sensitivity", "stderr", "check"):
        expected = [row["rho"] for row in getattr(single, table).values()]
        found = getattr(whole, table)["m"]["rho"]
        assert found.shape == (2, 3) and found.ravel() == pytest.approx(expected, rel=1e-10)


def oscillator(u, p, t):
    """x = (F / |k − 1 + i|) cos(t − φ) + c, for each of two stiffnesses."""
    return [u[1], p.F * np.cos(t) - p.k * (u[0] - p.c) - u[1]]


MOMENTS = {"x": lambda u, p, t: u[0], "x2": lambda u, p, t: u[0] ** 2}
DERIVED = {
    "variance": lambda mean, p: mean["x2"] - mean["x"] ** 2,
    "priced": lambda mean, p: np.sqrt(mean["variance"]).sum() + p.price * p.F**2,
}


@pytest.mark.parametrize("options", [{}, {"mode": "adjoint"}, {"response": "auto"}], ids=str)
def test_derived_values_have_their_exact_derivatives(options):
    params = {"F": 2.0, "k": np.array([2.0, 3.0]), "c": 50.0, "price": 0.3}
    model = parlss.Model(oscillator, np.ones((2, 2)), params, MOMENTS, 0.05, derived=DERIVED)
    result = parlss.sensitivity(model, time=500, objective=list(DERIVED), **options)
    gain = 1 / ((params["k"] - 1) ** 2 + 1)
    assert list(result.mean) == list(DERIVED) and not result.warnings
    assert result.mean["variance"] == pytest.approx(2 * gain, rel=1e-5)
    in_k = np.diag(-4 * (params["k"] - 1) * gain**2)
    assert result.sensitivity["variance"]["k"] == pytest.approx(in_k, abs=1e-4)
    assert result.sensitivity["variance"]["c"] == pytest.approx([0, 0], abs=1e-4)
    priced = result.sensitivity["priced"]
    assert priced["F"] == pytest.approx(np.sqrt(gain / 2).sum() + 1.2, rel=1e-4)
    assert priced["price"] == pytest.approx(4.0) and result.trust["priced"]["F"] == "exact"


def test_the_error_of_a_variance_allows_for_the_correlation_of_its_means():
    objectives = {"z": lambda u, p: u[2] + 100, "z2": lambda u, p: (u[2] + 100) ** 2}
    model = model_of(objectives, derived={"var": lambda mean, p: mean["z2"] - mean["z"] ** 2})
    runs = [parlss.sensitivity(model, wrt="rho", seed=i, check=False) for i in range(40)]
    for pairs in (
        [(x.mean["var"], x.mean_stderr["var"]) for x in runs],
        [(x.sensitivity["var"]["rho"], x.stderr["var"]["rho"]) for x in runs],
    ):
        values, errors = np.transpose(pairs)
        assert 0.6 < values.std() / np.sqrt(np.mean(errors**2)) < 1.4
    assert runs[0].mean_stderr["var"] < runs[0].mean_stderr["z2"] / 3


NET = {"layers": [{"W": np.array([[28.0, 0.1]]), "b": 0.0}, {"W": np.ones(3)}], 7: (8 / 3, [0, 0])}


def with_net(u, p):
    first, second = p.net["layers"]
    rho = first["W"][0, 0] + first["W"][0, 1] * first["b"]
    return second["W"] * np.array(lorenz(u, type("p", (), {"rho": rho, "beta": p.net[7][0]})))


@pytest.fixture(scope="module")
def nested():
    return parlss.sensitivity(model_of({"u": lambda u, p: u**2}, with_net, {"net": NET}))


def test_a_sensitivity_is_nested_as_its_parameter_is(nested):
    plain = parlss.sensitivity(model_of({"u": lambda u, p: u**2}), regularization=0)
    found = nested.sensitivity["u"]["net"]
    assert isinstance(found[7], tuple) and found["layers"][0]["W"].shape == (3, 1, 2)
    assert found["layers"][0]["W"][:, 0, 0] == pytest.approx(plain.sensitivity["u"]["rho"], 0.02)
    assert found[7][0] == pytest.approx(plain.sensitivity["u"]["beta"], 0.02)
    assert found["layers"][0]["b"] == pytest.approx(found["layers"][0]["W"][:, 0, 0] / 10)
    assert "d<u[2]>/dnet['layers'][1]['W'][0]" in str(nested)


def test_shapes_and_nesting_survive_a_file_a_pickle_and_a_plot(nested, tmp_path):
    nested.save(tmp_path / "a.h5")
    for copy in (parlss.load(tmp_path / "a.h5"), pickle.loads(pickle.dumps(nested))):
        assert json.dumps(copy.to_dict()) == json.dumps(nested.to_dict())
    titles = [axes.get_title() for axes in nested.plot().axes]
    assert "<u>" in titles and "d<u>/dnet, partial" in titles


def test_a_nested_parameter_is_set_by_its_keys():
    model = model_of({}, with_net, {"net": NET})
    turned = dict(reversed(NET.items()))
    assert (model.parameter_values({"net": turned}) == model.parameter_values({})).all()
    with pytest.raises(parlss.InputError, match="nested as the model's is"):
        model.parameter_values({"net": {"layers": NET["layers"]}})


def test_a_large_array_is_summarised():
    params = PARAMS | {"w": np.linspace(0, 1e-3, 500)}
    model = model_of({"z": lambda u, p: u[2] * p.w.sum() + p.w[7] * 1e3}, params=params)
    lines = str(parlss.sensitivity(model, wrt="w", check=False)).splitlines()
    summary = next(i for i, line in enumerate(lines) if "norm of 500 entries" in line)
    assert len(lines) < 20 and lines[summary + 1].startswith("d<z>/dw[7] ")


def relaxing(u, p, n):
    history = p.a - (p.a - u) * 0.5 ** np.arange(1, n + 1)[:, None]
    return history[-1], {"profile": history * [1, 2], "sum": history.sum(axis=1)}


@pytest.mark.parametrize("objectives", [["profile", "sum"], {"profile": (2,), "sum": ()}])
def test_a_simulator_may_have_arrays_and_derived_values(objectives):
    derived = {"ratio": lambda mean, p: mean["profile"] / p.a**2}
    box = parlss.Stepper(relaxing, [0, 1], {"a": 2.0}, objectives, discrete=True, derived=derived)
    result = parlss.sensitivity(box, time=2000)
    assert result.sensitivity["profile"]["a"] == pytest.approx([1, 2], 1e-5)
    assert result.sensitivity["ratio"]["a"] == pytest.approx([-0.25, -0.5], 1e-5)


def test_a_model_that_runs_in_python_may_have_arrays():
    model = model_of({"u": lambda u, p: u[1:], "x": lambda u, p: u[0]}, in_python)
    result = parlss.sensitivity(model, set={"rho": 5}, time=10, spinup=20, wrt="rho", check=False)
    assert result.sensitivity["u"]["rho"][1] == pytest.approx(1, abs=1e-3)


def test_sweep_and_verify_take_arrays_and_derived_values():
    model = model_of({"u": lambda u, p: u[1:]}, derived={"d": lambda mean, p: mean["u"][1] ** 2})
    checked = parlss.verify(model, set={"rho": 5}, wrt="rho", trajectories=1)
    assert checked.brute_force["d"]["rho"] == pytest.approx(8, 1e-3)
    assert checked.agrees["u"]["rho"].tolist() == [True, True]
    assert parlss.sweep(model, "rho", [4, 6]).sensitivity["d"] == pytest.approx([6, 10], 1e-5)


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        ({"d": lambda mean, p: mean["zz"]}, "unknown mean 'zz'"),
        ({"d": lambda mean, p: np.sqrt(-mean["z"])}, "not finite at the model's means"),
        ({"z": lambda mean, p: 1}, "names both"),
        ({"d": 3}, "must map names to functions"),
    ],
)
def test_a_bad_derived_value_is_refused(derived, words):
    with pytest.raises(parlss.InputError, match=words):
        parlss.sensitivity(model_of({"z": lambda u, p: u[2]}, derived=derived))
