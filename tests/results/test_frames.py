"""Results, sweeps and fits as pandas and xarray hold them."""

import sys

import numpy as np
import pytest
import xarray as xr

import parlss

MODEL = parlss.Model(
    lambda u, p: p.F - p.k * u,
    [0.0, 0.0],
    {"k": 2.0, "F": [1.0, 3.0]},
    {"profile": lambda u, p: u, "sum": lambda u, p: u.sum()},
    dt=0.1,
    time=100,
    spinup=50,
)


def test_a_result_has_an_axis_of_objectives_and_one_of_parameters(tmp_path):
    result = parlss.sensitivity(MODEL)
    frame = result.to_dataframe()
    assert frame.index.names == ["objective", "parameter"]
    row = frame.loc["profile[1]", "k"]
    assert (row["mean"], row["sensitivity"]) == pytest.approx((1.5, -0.75))
    assert row["trust"] == "exact"
    result.to_xarray().to_netcdf(tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as found:
        assert found["mean"].dims == ("objective",)
        slopes = found.sensitivity.sel(objective="profile[0]", parameter=["F[0]", "F[1]"])
        assert slopes.values == pytest.approx([0.5, 0], abs=1e-9)


def test_a_sweeps_axis_is_named_after_its_parameter():
    curve = parlss.sweep(MODEL, "k", [1.0, 2.0])
    assert curve.to_xarray().sensitivity.sel(k=2.0, objective="sum") == pytest.approx(-1)
    assert curve.to_dataframe().loc[(1.0, "profile[1]"), "mean"] == pytest.approx(3)


def test_a_fit_has_its_covariance_on_two_axes():
    fit = parlss.fit(MODEL, {"profile": [1.0, 2.0]}, noise=0.1, wrt="F")
    assert fit.to_dataframe().loc["F[1]"].tolist() == pytest.approx([4, 0.2], rel=0.01)
    found = fit.to_xarray()
    assert found.covariance.dims == ("parameter", "other_parameter")
    assert np.isnan(found["data"].sel(objective="sum"))
    least = parlss.minimize(MODEL, "sum", wrt="k", bounds={"k": (1, 4)})
    assert least.to_dataframe()["value"].to_dict() == {"k": 4}


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(parlss.InputError, match="pip install pandas"):
        parlss.sensitivity(MODEL).to_dataframe()
