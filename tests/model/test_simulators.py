"""Simulators that bring their own derivatives or their own ranks, and are costly to start."""

import numpy as np
import pytest
import zoo
from commands import ROOT, answer
from systems import assert_same, black_box, flat, lorenz96_with_a_forcing_each

import parlss

TRACED = lorenz96_with_a_forcing_each(8, {"mean": lambda u, p: u.mean()})


def with_derivatives(which, counts, slip=1.0):
    """A stepper on the compiled model, whose history holds each call's mean throughout."""
    layout = TRACED.layout
    compiled = TRACED.dynamics(TRACED.parameter_values({}), ["F", "damping"], ["mean"])[0]

    def at(p, n, kind):
        counts.append(kind)
        return compiled.replace(dt=0.01, parameters=layout.flatten(vars(p))), np.array([0, n])

    def step(u, p, n):
        dynamics, edges = at(p, n, "step")
        end, means = dynamics.advance(u[None], edges)
        return end[0], np.full(n, means[0, 0])

    def tangent(u, p, n, du, dp):
        dynamics, edges = at(p, n, "tangent")
        end, means = dynamics.propagate(
            u[None], edges, du[:, None], slip * layout.flatten(vars(dp))[:, None]
        )
        return end[0, :, 0], np.full(n, means[0, 0, 0])

    def adjoint(u, p, n, end, history):
        dynamics, edges = at(p, n, "adjoint")
        in_u, in_p = dynamics.pull_back(u[None], edges, end[None], history.sum(axis=0)[None])
        return in_u[0], layout.split(slip * in_p[0])

    given = {name: x for name, x in vars().items() if name in which}
    return parlss.Stepper(
        step, TRACED.u0, TRACED.params, ["mean"], 0.01, time=60, spinup=20, **given
    )


@pytest.mark.parametrize("scheme", ["subspace", "shooting"])
def test_its_own_adjoint_gives_the_tangents_gradient_with_no_run_for_each_entry(scheme):
    calls = {"tangent": [], "adjoint": []}
    tangent, adjoint = (
        parlss.sensitivity(
            with_derivatives(["tangent", "adjoint"], x), mode=mode, scheme=scheme, wrt="F"
        )
        for mode, x in calls.items()
    )
    assert_same(tangent.sensitivity, adjoint.sensitivity, 1e-8)
    saved = calls["tangent"].count("tangent") - calls["adjoint"].count("tangent")
    assert saved == (8 - 2) * (len(tangent.t) - 1)


@pytest.mark.parametrize("which", ["tangent", "adjoint"])
def test_either_alone_agrees_with_differences_and_a_wrong_one_is_refused(which):
    given, plain = (parlss.sensitivity(with_derivatives(x, [])) for x in ([which], []))
    assert_same(given.sensitivity, plain.sensitivity, 1e-3)
    with pytest.raises(parlss.InputError, match=f"the {which} differs .* by 2.0%, in F"):
        parlss.sensitivity(with_derivatives([which], [], slip=1.02))


@pytest.mark.jax
@pytest.mark.long
def test_the_jax_example():
    import jax_field

    model = jax_field.with_forcings(30)
    results = [
        parlss.sensitivity(model, time=20, mode=x, check=False) for x in ("tangent", "adjoint")
    ]
    assert_same(*(result.sensitivity for result in results), 1e-8)


@pytest.mark.parametrize("options", [{"time": 100}, {"time": 200}, {"time": 200, "block": 100}])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_black_box_is_started_about_once_for_each_tangent_and_block(options, seed):
    calls = []
    result = parlss.sensitivity(
        black_box(parlss.builtin("lorenz63"), calls), wrt="rho", seed=seed, check=False, **options
    )
    assert result.options["block"] >= 0.5 / 0.906 / 0.01
    assert len(calls) <= 1.5 * (len(result.t) - 1) * (result.options["directions"] + 1 + 1)
    assert result.sensitivity["z"]["rho"] == pytest.approx(1.017, abs=0.005)


def test_velocities_that_are_filled_in_keep_a_limit_cycles_answer():
    result = parlss.sensitivity(black_box(parlss.builtin("vanderpol")))
    assert flat(result.sensitivity) == pytest.approx(0.1113984, abs=1e-5)


@pytest.mark.petsc
@pytest.mark.long
def test_the_dmda_example_does_not_depend_on_how_its_state_is_split():
    words = ("solve", ROOT / "examples/ks_dmda.py", "--time", 60, "--spinup", 40, "--wrt", "c")
    words += ("--scheme", "subspace", "--directions", 47, "--block", 30, "--regularization", 1e-3)
    whole, split = answer(*words), answer(*words, "--space-ranks", 2, ranks=2)
    assert_same(whole["sensitivity"], split["sensitivity"], 1e-3)
    assert (split["ranks"], split["options"]["space_ranks"]) == (2, 2)


def test_space_ranks_need_a_distributed_simulator():
    with pytest.raises(parlss.InputError, match=r"Stepper\.distributed"):
        parlss.sensitivity("lorenz63", space_ranks=2)


@pytest.mark.long
def test_a_black_box_may_have_a_population_that_nearly_dies_out():
    (system,) = (x for x in zoo.SYSTEMS if x.name == "rosenzweig_macarthur")
    model = zoo.model_of(system)
    model.dt, model.time, model.spinup = 0.05, 5000, 2000
    result = parlss.sensitivity(black_box(model), wrt="a,shift")
    assert result.sensitivity["J"]["a"] == pytest.approx(0.48254, abs=2e-3)
    # The recovery amplifies the error of differences in this one, so its bar is wide, and says so.
    assert abs(result.sensitivity["J"]["shift"] - 1) < 2 * result.stderr["J"]["shift"]
    assert result.stderr["J"]["a"] < 2e-3
