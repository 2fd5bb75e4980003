"""Gaps, singular covariances and very many data, as observations have them."""

import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import answer
from systems import warns

import parlss

MODEL = """import numpy as np, parlss
model = parlss.Model(
    lambda u, p: p.q * np.arange(1, 5) - u, np.ones(4), {"q": 8.0}, {"T": lambda u, p: u}, dt=0.25
)
"""


@pytest.fixture(scope="module")
def profile():
    scope = {}
    exec(MODEL, scope)
    return scope["model"]


HIDDEN = np.ma.array([10, 20, 33, 40.0], mask=[0, 0, 1, 0])
NULLABLE = pd.array([10, 20, None, 40], dtype="Int64")
PACKED = {"scale_factor": 0.5, "_FillValue": -9}
WITH_A_GAP = {
    "masked": {"T": HIDDEN},
    "list of masked": {"T": list(HIDDEN)},
    "None": {"T": [10, 20, None, 40]},
    "nullable series": {"T": pd.Series(NULLABLE)},
    "data frame": pd.DataFrame({"depth": [1, 2, 3, 4], "T": NULLABLE}),
    "dataset": xr.Dataset({"T": ("z", HIDDEN)}),
    "undecoded": {"T": xr.DataArray(np.array([20, 40, -9, 80], "i2"), attrs=PACKED)},
}


@pytest.mark.parametrize("form", WITH_A_GAP)
def test_a_container_keeps_its_gaps(profile, form):
    fit = parlss.fit(profile, WITH_A_GAP[form], noise=1.0)
    assert fit.params["q"] == pytest.approx(10, abs=1e-3)
    assert warns(fit, "1 of the data are missing")


@pytest.mark.both
def test_the_command_fits_a_packed_netcdf_4_file_with_gaps(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    with netCDF4.Dataset(tmp_path / "observed.nc", "w") as file:
        file.createDimension("z", 4)
        variable = file.createVariable("T", "i2", ("z",), zlib=True, fill_value=-999)
        variable.setncatts({"scale_factor": 0.01, "add_offset": 5.0})
        variable[:] = HIDDEN
        file.createVariable("T_noise", "f4")[...] = 0.1
    found = answer("fit", "model.py", "observed.nc", cwd=tmp_path, ranks=2)
    assert found["params"]["q"] == pytest.approx(10, abs=1e-3)
    assert found["stderr"]["q"] == pytest.approx(0.1 / np.sqrt(1 + 4 + 16), rel=1e-3)


def sea(land, **keywords):
    def step(u, p, n):
        x = p.q + (u[0] - p.q) * 0.9 ** np.arange(1, n + 1)
        return x[-1:], {"T": land(np.c_[x, 2 * x, x])}

    return parlss.Stepper(step, [0.5], {"q": 8.0}, {"T": (3,)}, dt=0.1, **keywords)


ON_LAND = np.array([0, 0, np.nan])
WITH_LAND = {
    "always": sea(lambda T: T + ON_LAND),
    "masked": sea(lambda T: np.ma.masked_where(np.isnan(T + ON_LAND), T)),
    "dries out later": sea(lambda T: np.where(T > 9.5, T + ON_LAND, T)),
    "traced": parlss.Model(
        lambda u, p: p.q - u, [0.5], {"q": 8.0}, {"T": lambda u, p: u * [1, 2, 1] + ON_LAND}, 0.25
    ),
}


@pytest.mark.parametrize("form", WITH_LAND)
def test_an_output_may_be_nan_where_no_datum_uses_it(form):
    fit = parlss.fit(WITH_LAND[form], {"T": [10, 20, np.nan]}, noise=0.1)
    assert fit.converged and fit.params["q"] == pytest.approx(10, abs=1e-3)
    assert np.isnan(fit.mean["T"]).tolist() == [False, False, True] and warns(fit, "T[2]")
    assert "T[1]" in str(fit) and fit.plot().axes


def test_a_derived_value_sees_the_gaps_of_its_means():
    derived = {"level": lambda mean, p: np.nanmean(mean["T"]), "twice": lambda m, p: 2 * m["T"]}
    fit = parlss.fit(sea(lambda T: T + ON_LAND, derived=derived), {"level": 15.0}, noise=0.1)
    assert fit.params["q"] == pytest.approx(10, abs=1e-3) and np.isnan(fit.mean["twice"][2])


def test_an_output_that_is_needed_may_not_be_nan():
    with pytest.raises(parlss.InputError, match=r"T\[2\] is not finite at the starting"):
        parlss.fit(WITH_LAND["always"], {"T": [10, 20, 10]}, noise=0.1)
    with pytest.raises(parlss.ComputationError, match=r"objective T\[2\] is not finite"):
        parlss.sensitivity(WITH_LAND["always"])
    fit = parlss.fit(WITH_LAND["dries out later"], {"T": [10, 20, 10]}, noise=0.1)
    assert not fit.converged and fit.params["q"] <= 9.5


def bins(u, p):
    return np.array([u[0], 2 * u[0], u[0] ** 2, 1 - 3 * u[0] - u[0] ** 2, 0 * u[0]])


@pytest.mark.parametrize("seed", range(6))
def test_a_singular_covariance_gives_what_leaving_out_a_bin_does(seed):
    model = parlss.Model(lambda u, p: p.a - u, [0.1], {"a": 0.15}, {"bins": bins}, dt=0.25)
    noise = np.random.default_rng(seed).normal(0, 0.02, (60, 4))
    noise = np.c_[noise - noise.mean(axis=1, keepdims=True), np.zeros(60)]
    samples = bins([0.2], None) + noise
    data, covariance = samples.mean(axis=0), np.cov(samples.T) / 60
    fit = parlss.fit(model, {"bins": data}, noise=covariance)
    data[3:] = np.nan
    regular = parlss.fit(model, {"bins": data}, noise=covariance)
    assert (
        fit.converged and warns(fit, "3 combinations of the 5") and not warns(regular, "singular")
    )
    assert fit.params["a"] == pytest.approx(regular.params["a"], abs=0.02 * regular.stderr["a"])
    assert fit.stderr["a"] == pytest.approx(regular.stderr["a"], rel=0.01)


def test_a_matrix_that_is_no_covariance_is_refused(profile):
    with pytest.raises(parlss.InputError, match="positive definite or semidefinite"):
        parlss.fit(profile, {"T": [10, 20, 30, 40]}, noise=2 * np.ones((4, 4)) - np.eye(4))


def test_a_deviation_in_matlabs_shape_is_no_variance():
    model = parlss.Model(lambda u, p: p.a - u, [1.0], {"a": 4.0}, {"T": lambda u, p: u[0]}, 0.5)
    as_matlab = parlss.fit(model, {"T": [[5.0]]}, noise={"T": [[0.01]]})
    as_covariance = parlss.fit(model, {"T": 5.0}, noise=[[1e-4]])
    assert [x.stderr["a"] for x in (as_matlab, as_covariance)] == pytest.approx([0.01] * 2, 1e-3)
    assert not as_matlab.warnings and warns(as_covariance, "taken as a variance")


@pytest.mark.long
def test_two_hundred_thousand_data_need_no_square_matrix():
    x = np.linspace(0, 1, 200_000)

    def step(u, p, n):
        y = p.q + (u[0] - p.q) * 0.25 ** np.arange(1, n + 1)
        return y[-1:], {"T": np.outer(y, x), "ends": np.outer(y, [1, 2])}

    model = parlss.Stepper(
        step, [1.0], {"q": 8.0}, {"T": x.shape, "ends": (2,)}, time=64, spinup=16
    )
    data = {"T": 10 * x + np.random.default_rng(0).normal(size=x.shape), "ends": [10, 20]}
    tracemalloc.start()
    fit = parlss.fit(model, data, noise={"T": 1.0, "ends": [[2, 1], [1, 2]]}, budget=250)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.params["q"] == pytest.approx(data["T"] @ x / (x @ x), abs=1e-4) and peak < 2e9
    assert fit.stderr["q"] == pytest.approx(np.sqrt(3 / len(x)), rel=0.01)


def test_two_objectives_cannot_share_a_name():
    objectives = {"x": lambda u, p: u * [1, 2], "x[0]": lambda u, p: 5 * u[0]}
    derived = {"y": lambda mean, p: mean["x"], "y[1]": lambda mean, p: mean["x"][0]}
    for model in (
        parlss.Model(lambda u, p: p.a - u, [1.0], {"a": 1.0}, objectives, 0.5),
        parlss.Model(
            lambda u, p: p.a - u, [1.0], {"a": 1}, {"x": objectives["x"]}, derived=derived
        ),
    ):
        with pytest.raises(parlss.InputError, match=r"\]' is the name of two objectives"):
            parlss.sensitivity(model)
    with pytest.raises(parlss.InputError, match="'x' is the name of two objectives"):
        parlss.Stepper(lambda u, p, n: None, [1.0], {"a": 1.0}, ["x", "x"])
