"""States from the user's own integrator."""

import functools

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from systems import assert_same, warns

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
    "pandas": lambda: text(["0,1,2", *lines()]).encode(),
}


@pytest.mark.parametrize("form", FORMS)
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
        (lambda: states()[::2], "--dt 0.02"),
        (lambda: states()[:, [0, 2, 1]], "order 1, 3, 2"),
        (lambda: states(28.1), "--set rho=28.1"),
        (lambda: states().T, "transpose"),
        (lambda: np.c_[0.01 * np.arange(1201), states()[:, :2]], "a variable may be missing"),
        (lambda: np.column_stack([TIMES, states()])[::2], "time column .* 0.02"),
        (lambda: np.column_stack([states(), TIMES]), "must be the time"),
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
