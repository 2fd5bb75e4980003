"""The result file and the plot."""

import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
from commands import ROOT, refusal, run
from systems import lorenz

import parlss


@pytest.fixture(scope="module")
def result():
    model = parlss.Model(
        lambda u, p: np.array(lorenz(u, p)) + p["$\\bad/ é$"],
        [1, 1, 20],
        {"a": 28, "$\\bad/ é$": np.zeros(3)},
        {"../z\n": lambda u, p: u[2], "_x²": lambda u, p: u[0] ** 2},
        0.01,
    )
    return parlss.sensitivity(model, time=50, seed=4, mode="tangent")


def test_a_saved_result_loads_whole_whatever_its_names(result, tmp_path):
    result.save(tmp_path / "r.h5", fields=True)
    loaded = parlss.load(tmp_path / "r.h5")
    assert loaded.to_dict() == result.to_dict() and str(loaded) == str(result)
    assert loaded.options["seed"] == 4 and loaded.versions["parlss"] == parlss.__version__
    for name in result.v:
        assert (loaded.v[name] == result.v[name]).all() and (
            loaded.eta[name] == result.eta[name]
        ).all()
    loaded.plot(tmp_path / "r.svg")
    assert "$\\bad/ é$" in (tmp_path / "r.svg").read_text()


def test_fields_are_stored_only_on_request(result, tmp_path):
    result.save(tmp_path / "r.h5")
    with pytest.raises(parlss.InputError, match="fields=True"):
        _ = parlss.load(tmp_path / "r.h5").u


def test_a_file_of_format_1_still_loads(tmp_path):
    loaded = parlss.load(ROOT / "tests/fixtures/result-1.h5")
    assert loaded.sensitivity["z"]["rho"] == pytest.approx(1.017, abs=3 * loaded.stderr["z"]["rho"])
    assert loaded.v["rho"].shape == loaded.u.shape == (len(loaded.eta["rho"]) + 1, 3)
    loaded.plot(tmp_path / "r.png")


def test_a_sweep_still_writes_the_columns_of_format_1(tmp_path):
    parlss.sweep("vanderpol", "mu", [1, 2]).save_csv(tmp_path / "s.csv")
    new, old = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (tmp_path / "s.csv", ROOT / "tests/fixtures/sweep-1.csv")
    )
    assert new.dtype.names[: len(old.dtype.names)] == old.dtype.names
    np.testing.assert_allclose(new["sensitivity"], old["sensitivity"], atol=1e-5)


def test_other_files_are_refused(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/result-1.h5", tmp_path / "r.h5")
    with h5py.File(path, "a") as file:
        file.attrs["version"] = 99
    with pytest.raises(parlss.InputError, match="newer parlss"):
        parlss.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(parlss.InputError, match="cannot read"):
        parlss.load(path)


def full_disk(limit):
    def apply():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    # MPI has files of its own, which would meet the limit first.
    hide = "import sys; sys.modules.update(mpi4py=None, petsc4py=None); import parlss.__main__"
    return {"preexec_fn": apply, "program": ("-c", hide)}


@pytest.mark.parametrize("limit", [100, 100_000])
def test_a_full_disk_leaves_the_earlier_file_and_still_prints_the_answer(tmp_path, limit):
    (tmp_path / "r.h5").write_text("earlier")
    done = run("solve", "lorenz63", "--output", tmp_path / "r.h5", "--fields", **full_disk(limit))
    assert "earlier files are intact" in refusal(done, 1) and "d<z>/drho" in done.stdout
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_full_disk_leaves_a_checkpoint_that_resumes(tmp_path):
    words = ("solve", "lorenz63", "--time", 20_000, "--checkpoint", tmp_path)
    assert "cannot write" in refusal(run(*words, **full_disk(200_000)), 1)
    resumed = parlss.sensitivity("lorenz63", time=20_000, checkpoint=tmp_path, solver="direct")
    assert (
        resumed.sensitivity
        == parlss.sensitivity("lorenz63", time=20_000, solver="direct").sensitivity
    )
    assert not resumed.warnings
