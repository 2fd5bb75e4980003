"""Observed statistics, as people save them."""

import gzip

import h5py
import netCDF4
import numpy as np
import openpyxl
import pytest
import scipy.io

import parlss
from parlss.inputs.data.statistics import read_statistics
from parlss.inputs.states.arrays import open_table, read_array

NAMES = ["z", "x"]
BY_ROW = "name,value,noise\nz,1.5,0.1\nx,2,0.2\nx,3,0.3\n"
FORMS = {
    "rows": BY_ROW.encode(),
    "excel": BY_ROW.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
    "packed": gzip.compress(b"\xef\xbb\xbf" + BY_ROW.encode()),
    "indexed": b'# run 7\n,name,sd,mean\n0,z,.1,1.5\n1,"x[1]",.3,3\n2,x[0],.2,2\n',
    "turned": b"SD,Value,Name\n.1,1.5,Z\n.2,2,x\n.3,3,x\n",
    "columns": b"Z,Z Std,x,x_err\n1.5,0.1,2,0.2\n,,3,0.3\n\n",
    "savetxt": b"# z z_noise x[0] x[1] x_noise[0] x_noise[1]\n1.5e0  .1 2 3 .2 .3\n",
    "pandas": b"\tz\tz_sd\tx\tx_sd\n0\t1.5\t0.1\t2\t0.2\n1\t\t\t3\t0.3\n",
    "row of units": b"z;z_sd;x;x_sd\n[m];[m];K;K\n1,5;0,1;2;0,2\n;;3;0,3\n",
    "units in the header": b"z [m],z_sd [m],x (m/s),x_sd (m/s)\n1.5,0.1,2,0.2\n,,3,0.3\n",
    "with a title": b"Means of z and x, 2024\n\nname value noise\nz 1.5 .1\nx 2 .2 ! low\nx 3 .3\n",
    "another name first": b"name,value,noise\nsalinity,35,1\nz,1.5,0.1\nx,2,0.2\nx,3,0.3\n",
}


def read(tmp_path, content):
    (tmp_path / "data").write_bytes(content)
    return read_statistics(str(tmp_path / "data"), NAMES, 1e9)


def flat(named):
    return [(name, np.ravel(x).tolist()) for name, x in named.items()]


@pytest.mark.parametrize("form", [*FORMS, "npz"])
def test_each_form_gives_the_same_data(form, tmp_path):
    np.savez(tmp_path / "a.npz", z=1.5, z_noise=0.1, x=[2, 3], x_std=[0.2, 0.3])
    found = read(tmp_path, FORMS.get(form) or (tmp_path / "a.npz").read_bytes())
    assert flat(found.data) == [("z", [1.5]), ("x", [2, 3])]
    assert flat(found.noise) == [("z", [0.1]), ("x", [0.2, 0.3])]


def test_gaps_and_other_names_are_kept_apart(tmp_path):
    found = read(tmp_path, b"site,x,zz\nnorth,1,5\nsouth,NA,6\nwest,3,7\n")
    assert np.isnan(found.data["x"]).tolist() == [False, True, False]
    assert found.unused == ["site", "zz"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "has no numbers"),
        (b"1,2\n3,4\n", "names none"),
        (b"z,x\n1,two\n", "'two' for x"),
        (b"z,x\n#DIV/0!,1\n,2\n", "#DIV/0!"),
        (b"x,1,0.1\n", "several numbers in a row"),
        (b"z,x\n1,5,2,5\n", "longer than its header"),
        (b"name,value,noise\nz,5,25,0,01\n", "longer than its header"),
        (b"name,value,mean\nz,1,2\n", "either could be the value"),
        (b"z,z_std,z_err\n1,2,3\n", "two kinds of noise"),
        (b"z [K],z_err [%]\n1,2\n", "in the unit of its values"),
        (b"z x\n1 2\n3\n", "which cell is empty"),
        (b"x\tz\n1,234\t5\n", "decimals or group thousands"),
        (b"x;z\n1,5;2.500\n", "one decimal mark"),
        (b"# x : mean speed\n1 2 3 4\n", "mentions x, but is no header"),
        (b"# mean x at sites\n1 2 3 4\n", "mentions x, but is no header"),
        (b"# raw x\n# depth u\n1 2\n", "could each be its header"),
        (b"x profile 2024\n1 2 3\n", "has a number in that place"),
        (b'VARIABLES="x" "y"\nZONE I=2, F=BLOCK\n1 2\n3 4\n', "in blocks"),
        (b"w,temperature\n1,2\n", "names none"),
        (b"z,z\n1,2\n", "two columns of one name"),
        (b"x[0],1\nx[0],2\n", "2 times"),
        (b"x[99999999999],1\n", "unknown entry"),
        (b"\x80\x04\x95\x00\x01", "pickle"),
    ],
)
def test_a_file_that_cannot_be_understood_is_refused(content, words, tmp_path):
    with pytest.raises(parlss.InputError, match=words):
        read(tmp_path, content)


HEADS = {
    "glossary": "# x : mean speed in m/s\n# depth x x2 w\n",
    "glossary of as many words": "# x = mean speed\n# depth x x2 w\n# ---------\n",
    "percent": "% depth x x2 w\n",
    "exclamation, with units": "! depth x x2 w\n! m m/s m^2/s^2 -\n",
    "introduced": "# Columns: depth, x, x2, w\n",
    "units apart": "depth [m] x [m s-1] x2 w\n",
    "a comment, then the header": "# x profile from run\ndepth x x2 w\n",
    "tecplot": 'TITLE = "x"\nVARIABLES = "depth", "x [m/s]"\n"x2" "w"\nZONE T="a", I=2\n',
}


@pytest.mark.parametrize("head", HEADS)
def test_the_header_is_the_line_that_names_the_columns(head, tmp_path):
    found = read(tmp_path, f"{HEADS[head]}1 10 11 0\n2 20 22 0\n".encode())
    assert flat(found.data) == [("x", [10, 20])]


def test_a_column_t_is_not_taken_for_the_objective_of_that_capital(tmp_path):
    (tmp_path / "a.csv").write_text("t,T\n0,5\n")
    assert read_statistics(str(tmp_path / "a.csv"), ["T"], 1e9).data["T"] == [5]
    (tmp_path / "a.csv").write_text("t,temperature\n0,5\n")
    with pytest.raises(parlss.InputError, match="may be the time"):
        read_statistics(str(tmp_path / "a.csv"), ["T"], 1e9)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return str(path)


def test_a_workbook_is_read_as_its_text_would_be(tmp_path):
    rows = [["Survey of x, 2024"], [], ["site", "x (m)"], ["a", 0.1], ["b", None], ["c", 1e-20]]
    found = read_statistics(workbook(tmp_path / "a.xlsx", means=rows), NAMES, 1e9)
    np.testing.assert_array_equal(found.data["x"], [0.1, np.nan, 1e-20])
    path = workbook(tmp_path / "b.xlsx", means=rows, states=[["t", "u"], [0, 5], [1, 6], [2, 7]])
    assert open_table(f"{path}:states", 1, 1e9).read(np.arange(3))[:, 1].tolist() == [5, 6, 7]
    with pytest.raises(parlss.InputError, match="name a sheet"):
        read_statistics(path, NAMES, 1e9)
    with pytest.raises(parlss.InputError, match="formula with no value"):
        read_statistics(workbook(tmp_path / "c.xlsx", a=[["x"], ["=1+1"], [2]]), NAMES, 1e9)


# Stored numbers and attributes that all mean 10, a gap, 30 and 40.
ENCODINGS = {
    "packed": (
        "i2",
        [500, -9, 2500, 3500],
        {"scale_factor": 0.01, "add_offset": 5, "_FillValue": -9},
    ),
    "missing value": ("f4", [10, -999.9, 30, 40], {"missing_value": -999.9}),
    "valid range": ("f8", [10, 1e6, 30, 40], {"valid_range": [0.0, 100.0]}),
    "unsigned": (
        "i1",
        [50, -1, -106, -56],
        {"_Unsigned": "true", "scale_factor": 0.2, "_FillValue": -1},
    ),
    "never written": ("f8", [10, netCDF4.default_fillvals["f8"], 30, 40], {}),
}


@pytest.mark.parametrize("version", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.filterwarnings("ignore:.*not used since it")
def test_netcdfs_conventions_apply_to_data_and_to_states(encoding, version, tmp_path):
    kind, stored, attributes = ENCODINGS[encoding]
    attributes = dict(attributes)
    path = str(tmp_path / "a.nc")
    with netCDF4.Dataset(path, "w", format=version) as file:
        file.createDimension("z", 4)
        variable = file.createVariable(
            "x", kind, "z", fill_value=attributes.pop("_FillValue", None)
        )
        variable[:] = np.array(stored, kind)
        variable.setncatts(attributes)
    expected = [10, np.nan, 30, 40]
    np.testing.assert_allclose(read_statistics(path, NAMES, 1e9).data["x"], expected, 1e-6)
    np.testing.assert_allclose(open_table(path, 1, 1e9).read(np.arange(4))[:, 0], expected, 1e-6)


def test_a_netcdf_file_that_was_cut_short_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("z", 400)
        file.createVariable("x", "f8", "z")[:] = 1.0
    with pytest.raises(parlss.InputError, match="damaged NetCDF"):
        read(tmp_path, (tmp_path / "a.nc").read_bytes()[:-80])


def test_plain_hdf5_is_no_text_and_may_be_packed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["z"], file["z_noise"], file["title"] = 1.5, 0.1, "run 7"
        file["observed/x"] = np.array([200, 300], ">i2")
        file["observed/x"].attrs["scale_factor"] = 0.01
    found = read_statistics(str(tmp_path / "a.h5"), NAMES, 1e9)
    assert dict(flat(found.data)) == {"z": [1.5], "x": [2, 3]} and found.noise["z"] == 0.1


def test_a_covariance_in_an_order_that_the_file_does_not_keep_is_refused(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["z"], file["x"], file["covariance"] = 1.5, 2.0, np.diag([1.0, 4.0])
    with pytest.raises(parlss.InputError, match="in which order"):
        read_statistics(str(tmp_path / "a.h5"), NAMES, 1e9)


def test_only_what_is_called_a_covariance_is_a_matrix_of_one_entry(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"z": 5.0, "z_noise": 0.01})
    assert read_statistics(str(tmp_path / "a.mat"), NAMES, 1e9).noise["z"].shape == ()
    assert read_array(f"{tmp_path}/a.mat:z_noise").shape == ()
    np.savez(tmp_path / "a.npz", z=5.0, covariance=1e-4)
    assert read_statistics(str(tmp_path / "a.npz"), NAMES, 1e9).covariance.shape == (1, 1)


def test_a_gap_in_states_is_refused_with_its_row():
    states = np.ma.masked_greater(np.arange(12.0).reshape(6, 2) % 7, 5)
    with pytest.raises(parlss.InputError, match="row 3 of the trajectory is not finite"):
        open_table(states, 2, 1e9).read(np.arange(6), [0, 1])
