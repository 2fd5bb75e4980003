"""Observed statistics, as people save them."""

import gzip

import numpy as np
import pytest

import parlss
from parlss.user_states.statistics import read_statistics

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
        (b"", "names none of z, x"),
        (b"1,2\n3,4\n", "names none"),
        (b"z,x\n1,two\n", "'two' for x"),
        (b"z,x\n#DIV/0!,1\n,2\n", "#DIV/0!"),
        (b"x,1,0.1\n", "several numbers in a row"),
        (b"z,x\n1,5,2,5\n", "longer than its header"),
        (b"z,z\n1,2\n", "two columns of one name"),
        (b"x[0],1\nx[0],2\n", "2 times"),
        (b"x[99999999999],1\n", "unknown entry"),
        (b"\x80\x04\x95\x00\x01", "pickle"),
    ],
)
def test_a_file_that_cannot_be_understood_is_refused(content, words, tmp_path):
    with pytest.raises(parlss.InputError, match=words):
        read(tmp_path, content)
