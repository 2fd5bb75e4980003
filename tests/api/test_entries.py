"""`wrt` may name single entries of an array, which then act as scalars do."""

import numpy as np
import pytest
from systems import black_box

import parlss

K = np.array([[1.0, 2.0], [4.0, 5.0]])
WRT = "k[1,0],k[0, 1],a"


def rates(u, p):
    return p.a - p.k.ravel() * u


def tanks(**keywords):
    """The levels settle at a / k."""
    derived = {"scaled": lambda mean, p: mean["total"] * p.k[1, 0]}
    total = {"total": lambda u, p: u.sum()}
    params = {"k": K, "a": 3.0}
    return parlss.Model(rates, np.ones(4), params, total, 0.05, derived=derived, **keywords)


def assert_right(result):
    expected = {"k[1, 0]": -3 / 16, "k[0, 1]": -3 / 4, "a": (1 / K).sum()}
    assert result.sensitivity["total"] == pytest.approx(expected, rel=0.02)
    assert not result.warnings


@pytest.mark.parametrize(
    "options",
    [{"mode": "tangent"}, {"mode": "adjoint"}, {"response": "full"}, {"response": "auto"}],
)
def test_entries_have_their_own_slopes(options, tmp_path):
    result = parlss.sensitivity(tanks(), wrt=WRT, time=100, **options)
    assert_right(result)
    assert result.sensitivity["scaled"]["k[1, 0]"] == pytest.approx(3 * (1 / K).sum() - 3 / 4)
    result.save(tmp_path / "result.npz")
    assert_right(parlss.load(tmp_path / "result.npz"))
    result.plot(tmp_path / "result.png")


def test_so_they_do_in_simulators():
    def run(p, seed):
        noise = 1e-4 * np.random.default_rng(seed).normal(size=500)
        return {"total": (p.a / p.k).sum() + noise}

    assert_right(parlss.sensitivity(parlss.Simulation(run, {"k": K, "a": 3.0}), wrt=WRT))
    assert_right(parlss.sensitivity(black_box(tanks()), wrt=WRT, time=100))


def test_one_site_of_a_chaotic_ring():
    own = parlss.builtin("lorenz96")
    model = parlss.Model(own.f, own.u0, {"F": np.full(40, 8.0)}, {"x": lambda u, p: u[7]}, 0.025)
    result = parlss.sensitivity(model, wrt="F[7]", response="auto", tolerance=0.04)
    assert abs(result.sensitivity["x"]["F[7]"] - 0.1748) < 3 * result.stderr["x"]["F[7]"]


def test_a_slice_gives_each_of_its_entries_and_is_verified():
    found = parlss.verify(tanks(), wrt="k[-1]", objective="total", time=100)
    assert found.result.sensitivity["total"] == pytest.approx(
        {"k[1, 0]": -3 / 16, "k[1, 1]": -0.12}
    )


@pytest.mark.parametrize(("wrt", "cause"), [("k,k[0,0]", "both k and"), ("k[2]", "outside k")])
def test_bad_entries_are_refused(wrt, cause):
    with pytest.raises(parlss.InputError, match=cause):
        parlss.sensitivity(tanks(), wrt=wrt)
