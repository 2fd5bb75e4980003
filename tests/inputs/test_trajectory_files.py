"""States from the user's own integrator."""

import functools
import gc
import gzip
import io
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from commands import answer
from scipy.integrate import solve_ivp
from systems import assert_same, black_box, warns

import parlss

MODEL = parlss.builtin("lorenz63")
TIMES = 5 + 0.01 * np.arange(1201)


@functools.cache
def states(rho=28):
    p = MODEL.layout.namespace(MODEL.parameter_values({"rho": rho}))
    return solve_ivp(
        lambda t, u: MODEL.f(u, p), (0, 17), MODEL.u0, t_eval=TIMES, rtol=1e-10, atol=1e-10
    ).y.T


def solve(trajectory, **options):
    return parlss.sensitivity(MODEL, trajectory=trajectory, **options)


def lines(separator=",", table=None):
    return [
        separator.join(f"{x:.17e}" for x in row) for row in (states() if table is None else table)
    ]


def text(rows):
    return "\n".join(rows) + "\n"


FORMS = {
    "commas": lambda: text(lines()).encode(),
    "tabs and a header": lambda: text(["x\ty\tz", *lines("\t")]).encode(),
    "spaces and a title": lambda: text(["Run 3 of 2024, dt = 0.01", "", *lines("   ")]).encode(),
    "decimal commas": lambda: text(["x;y;z", *lines(";")]).replace(".", ",").encode(),
    "decimal commas and spaces": lambda: text(lines(" ")).replace(".", ",").encode(),
    "comments": lambda: text(["# 1 2 3", *(f"{x} # ok" for x in lines()), "% end"]).encode(),
    "byte-order mark": lambda: text(lines()).replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda: text(["température,y,z", *lines()]).encode("utf-16"),
    "UTF-16, unmarked": lambda: text(lines()).encode("utf-16-be"),
    "a code page": lambda: text(["température,y,z", *lines()]).encode("cp1252"),
    "Fortran": lambda: text(lines(" ")).replace("e", "D").encode(),
    "a time column": lambda: text(
        ["t,x,y,z", *lines(table=np.column_stack([TIMES, states()]))]
    ).encode(),
    "quoted": lambda: text([f'"{x}",' for x in lines('","')]).encode(),
    "a column of labels": lambda: text(["run,x,y,z", *(f"a1,{x}" for x in lines())]).encode(),
    "pandas": lambda: text(["0,1,2", *lines()]).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.both
def test_text_reads_as_people_save_it(tmp_path, form):
    (tmp_path / "u.csv").write_bytes(FORMS[form]())
    assert solve(tmp_path / "u.csv").sensitivity == solve(states()).sensitivity


def test_npy_and_hdf5(tmp_path):
    np.save(tmp_path / "u.npy", np.asfortranarray(states().astype(">f8")))
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["t"], file["run/states"] = TIMES, states()
    expected = solve(states())
    assert expected.options["scheme"] == "trapezoid" and expected.steps == 1200
    for name in ("u.npy", "u.h5", "u.h5:run/states"):
        assert solve(f"{tmp_path}/{name}").sensitivity == expected.sensitivity
    with pytest.raises(parlss.InputError, match="run/states, t"):
        solve(f"{tmp_path}/u.h5:other")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "u.npy", np.array([{}, {}, {}]), allow_pickle=True)
    with pytest.raises(parlss.InputError, match="cannot read"):
        solve(tmp_path / "u.npy")


@pytest.mark.parametrize("scheme", ["shooting", "subspace"])
def test_the_other_schemes_take_states_too(scheme):
    assert_same(solve(states(), scheme=scheme).sensitivity, solve(states()).sensitivity, 0.01)


@pytest.mark.parametrize(
    ("line", "content", "message"),
    [
        (1, "1.0,oops,3.0", "line 1 .* 'oops'"),
        (1, "#DIV/0!,2.0,3.0", "line 1 .* '#DIV/0!'"),
        (1201, "#N/A,2.0,3.0", "line 1201 .* '#N/A'"),
        (700, "1.0,2.0,1.#INF00", "line 700 .* '1.#INF00'"),
        (700, "1.0,,3.0", "line 700 .* ''"),
        (700, "1.0,2.0", "line 700 .* 2 numbers"),
        (700, "1.0,nan,3.0", "line 700 .* not finite"),
        (700, "", "line 701 .* does not follow"),
        (1201, "1.0,2.0,3", "line 1201 .* does not follow"),
    ],
)
def test_a_bad_line_is_named(tmp_path, line, content, message):
    rows = lines()
    rows[line - 1] = content
    (tmp_path / "u.csv").write_text(text(rows))
    with pytest.raises(parlss.InputError, match=message):
        solve(tmp_path / "u.csv")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: states(28.1), "--set rho=28.1"),
        (lambda: states(28.1)[::10], "miss the model"),
        (lambda: states()[:, :2], "2 columns, but the model has 3 variables"),
        (lambda: np.c_[0.01 * np.arange(1201), states()[:, :2]], "a variable may be missing"),
        (lambda: np.random.default_rng(0).random((100, 3)), "miss the model"),
    ],
)
def test_states_that_do_not_obey_the_model_are_refused_with_the_cause(make, message):
    with pytest.raises(parlss.InputError, match=message):
        solve(make())


def test_rounded_states_are_accepted_and_crude_ones_draw_a_warning():
    assert not warns(solve(states().astype(np.float32)), "miss the model")
    assert warns(solve(states().round(2)), "miss the model")


def test_a_stiff_models_states_need_no_rk4():
    def f(u, p):
        return [u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0], 1000 * (u[0] ** 2 - u[2])]

    model = parlss.Model(f, [2, 0, 4], {"mu": 1}, {"x2": lambda u, p: u[2]}, 0.02)
    p, times = model.layout.namespace(np.ones(1)), np.arange(30, 330, 0.02)
    u = solve_ivp(
        lambda t, u: f(u, p), (0, 330), model.u0, "LSODA", times, rtol=1e-11, atol=1e-11
    ).y.T
    assert parlss.sensitivity(model, trajectory=u).sensitivity["x2"]["mu"] == pytest.approx(
        0.1114, abs=1e-3
    )


INDEX = np.arange(1201)
RESTARTED = np.r_[:601, 600:1201]
UNEVEN = np.unique(np.append([0, 1200], np.random.default_rng(0).integers(0, 1200, 300)))
# How the same run may be laid out, and a word of the note that it draws.
LAYOUTS = {
    "variables in rows": (lambda: states().T, None),
    "the time and the variables in rows": (lambda: np.c_[TIMES, states()].T, None),
    "the time last": (lambda: np.c_[states(), TIMES], None),
    "an index": (lambda: np.c_[INDEX, states()], None),
    "an index and the time": (lambda: np.c_[INDEX, TIMES, states()], None),
    "a restart": (lambda: np.c_[TIMES, states()][RESTARTED], None),
    "a restart, and no time": (lambda: states()[RESTARTED], None),
    "a restart from earlier": (lambda: np.c_[TIMES, states()][np.r_[:700, 600:1201]], "goes back"),
    "an extra column": (lambda: np.c_[TIMES, states()[:, 0] ** 2, states()], "columns 3, 4, 5"),
    "an extra column between": (lambda: np.insert(states(), 1, 7.0, axis=1), "columns 1, 3, 4"),
    "another order": (lambda: states()[:, [0, 2, 1]], "columns 1, 3, 2"),
    "named vectors": (lambda: dict(zip("txyz", np.c_[TIMES, states()].T, strict=True)), None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_layout_changes_nothing(layout):
    make, note = LAYOUTS[layout]
    result, expected = solve(make()), solve(states())
    assert_same(result.sensitivity, expected.sensitivity, 1e-12)
    more = [warning for warning in result.warnings if warning not in expected.warnings]
    assert [note in warning for warning in more] == [True] * bool(note)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: np.c_[TIMES, states()][::10], {}),
        (lambda: np.c_[TIMES, states()][::10], {"dt": 0.1}),
        (lambda: states()[::10], {"dt": 0.1}),
        (lambda: states()[::10], {}),
        (lambda: np.c_[TIMES, states()][UNEVEN], {}),
    ],
)
def test_rows_at_any_spacing_give_the_answer_of_every_step(make, options):
    result = solve(make(), **options)
    assert (result.options["scheme"], result.options["dt"]) == ("shooting", pytest.approx(0.01))
    assert_same(result.sensitivity, solve(states(), scheme="shooting").sensitivity, 2e-4)


def test_a_result_of_solve_ivp_passes_as_it_is_even_if_forced():
    def f(t, y, a):
        return [a * np.cos(t) - y[0]]

    run = solve_ivp(f, (3, 303), [0.0], "DOP853", args=(2,), rtol=1e-10, atol=1e-10)
    model = parlss.Model.from_scipy(f, [0.0], {"a": 2}, {"J": lambda y, p: y[0] ** 2})
    assert parlss.sensitivity(model, trajectory=run).sensitivity["J"]["a"] == pytest.approx(
        1, abs=1e-3
    )


def test_a_black_box_takes_every_fifth_state():
    rows = np.c_[TIMES, states()][::5]
    result = parlss.sensitivity(black_box(MODEL), trajectory=rows, wrt="rho")
    assert result.sensitivity["z"]["rho"] == pytest.approx(
        solve(states()).sensitivity["z"]["rho"], abs=0.02
    )


def test_a_wrong_step_is_answered_with_the_right_one():
    with pytest.raises(parlss.InputError, match=r"they fit --dt 0\.01$"):
        solve(np.c_[INDEX, states()], dt=1)


def test_an_order_that_the_model_leaves_open_is_refused():
    model = parlss.builtin("lorenz96", 4)
    rows = parlss.sensitivity(model, time=2, scheme="trapezoid").u
    with pytest.raises(parlss.InputError, match=r"fit the model as .* and as"):
        parlss.sensitivity(model, trajectory=rows[:, [1, 0, 2, 3]])


def netcdf(path):
    with scipy.io.netcdf_file(path, "w") as file:
        file.createDimension("time", None)
        for name, column in zip(["time", *"xyz"], np.c_[TIMES, states()].T, strict=True):
            file.createVariable(name, "d", ("time",))[:] = column


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["u"], file["t"] = states().T, TIMES[None]
        for dataset in file.values():
            dataset.attrs["MATLAB_class"] = "double"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def packed_npy(path):
    buffer = io.BytesIO()
    np.save(buffer, states())
    path.write_bytes(gzip.compress(buffer.getvalue()))


FILES = {
    "u.npz": lambda path: np.savez_compressed(path, t=TIMES, y=states().T, rho=28),
    "u.txt.gz": lambda path: np.savetxt(path, states()),
    "u.txt.bz2": lambda path: np.savetxt(path, states().T),
    "u.npy.gz": packed_npy,
    "u.mat": lambda path: scipy.io.savemat(path, {"t": TIMES, "u": states(), "about": "text"}),
    "new.mat": matlab_7_3,
    "u.nc": netcdf,
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.both
def test_a_file_reads_whole_and_a_cut_one_is_refused_in_words(tmp_path, name):
    path = tmp_path / name
    FILES[name](path)
    assert_same(solve(path).sensitivity, solve(states()).sensitivity, 1e-12)
    path.write_bytes(path.read_bytes()[:700])
    with pytest.raises(parlss.InputError) as refusal:
        solve(path)
    assert str(refusal.value).isascii() and str(refusal.value).isprintable()


def test_three_ranks_fill_in_the_same_states(tmp_path):
    np.savetxt(tmp_path / "u.csv", np.c_[TIMES, states()][UNEVEN], delimiter=",")
    found = answer("solve", "lorenz63", "--trajectory", tmp_path / "u.csv", ranks=3)
    assert_same(found["sensitivity"], solve(tmp_path / "u.csv").sensitivity, 1e-8)


@pytest.mark.parametrize("name", ["u.npz", "u.txt.gz", "u.mat"])
@pytest.mark.both
def test_a_file_that_unpacks_past_the_memory_is_refused(tmp_path, monkeypatch, name):
    FILES[name](tmp_path / name)
    monkeypatch.setattr("parlss.survey.problem.free_memory", lambda team: 2e4)
    with pytest.raises(parlss.InputError, match="unpacks to about"):
        solve(tmp_path / name)


@pytest.mark.parametrize("mode", ["r", "a"])
def test_an_hdf5_file_that_is_held_open_is_read(tmp_path, mode):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        file["u"] = states()
    with h5py.File(tmp_path / "u.h5", mode) as file:
        for given in (tmp_path / "u.h5", file, file["u"]):
            assert solve(given).sensitivity == solve(states()).sensitivity
        assert file["u"].shape == (1201, 3)


def test_raw_bytes_are_never_printed(tmp_path):
    (tmp_path / "u").write_bytes(bytes(range(1, 256)) * 9)
    with pytest.raises(parlss.InputError, match="it is binary"):
        solve(tmp_path / "u")


def test_a_file_is_closed_when_the_call_returns(tmp_path):
    path = tmp_path / "new.mat"
    FILES[path.name](path)
    gc.disable()  # a handle that waits for the collector would show the next call a stale file
    try:
        solve(path)
        h5py.File(path, "w").close()  # which HDF5 refuses while the file is open
    finally:
        gc.enable()
    with pytest.raises(parlss.InputError):
        solve(path)


def zipped(members, flags=0, method=0):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    data = bytearray(buffer.getvalue())
    struct.pack_into("<HH", data, data.rfind(b"PK\1\2") + 8, flags, method)
    return bytes(data)


def saved(save, **keywords):
    buffer = io.BytesIO()
    save(buffer, **keywords)
    return buffer.getvalue()


ORDINARY = {
    "npz.gz": lambda: gzip.compress(saved(np.savez, u=states())),
    "MATLAB 4": lambda: saved(scipy.io.savemat, mdict={"u": states()}, format="4"),
    "the Finder's zip": lambda: zipped(
        {"run/u.csv": text(lines()), "__MACOSX/run/._u.csv": b"\0\5", "run/.DS_Store": b"\0"}
    ),
}
BEYOND_THE_LIMITS = {
    "encrypted": lambda: zipped({"u.csv": text(lines())}, flags=1),
    "cannot read": lambda: zipped({"u.csv": text(lines())}, method=9),
    "twice over": lambda: gzip.compress(gzip.compress(text(lines()).encode())),
    "times its size": lambda: gzip.compress(b"0,0,0\n" * 2**22) * 3,
    "characters": lambda: b"1.5 " * 2**23,
    "no rows of numbers": lambda: b"1" * 400_000 + b"x\n",
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.both
def test_a_packed_or_old_file_is_ordinary(name, tmp_path):
    (tmp_path / "u").write_bytes(ORDINARY[name]())
    assert_same(solve(tmp_path / "u").sensitivity, solve(states()).sensitivity, 1e-12)


@pytest.mark.parametrize("cause", BEYOND_THE_LIMITS)
@pytest.mark.both
def test_a_file_beyond_the_limits_is_refused(cause, tmp_path):
    (tmp_path / "u").write_bytes(BEYOND_THE_LIMITS[cause]())
    with pytest.raises(parlss.InputError, match=cause):
        solve(tmp_path / "u")


def test_an_hdf5_link_is_followed(tmp_path):
    with h5py.File(tmp_path / "real.h5", "w") as real, h5py.File(tmp_path / "link.h5", "w") as link:
        real["u"] = states()
        link["u"] = h5py.ExternalLink("real.h5", "u")
    assert_same(solve(f"{tmp_path}/link.h5:u").sensitivity, solve(states()).sensitivity, 1e-12)
