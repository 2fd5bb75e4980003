"""Run by every rank of an mpiexec. Each answer is compared with the same rank's own, alone."""

import functools
import os
import signal
import time
import tracemalloc

import numpy as np
import pytest
import split_model
from dense import check_against_dense
from systems import assert_same, black_box, flat, lorenz96_with_a_forcing_each, warns

import parlss
from parlss.model.trajectory import segment
from parlss.runtime.launch import mpi
from parlss.runtime.team import team_of
from parlss.shadowing import trajectory
from parlss.shadowing.kkt import petsc, schur, system
from parlss.studies import solution

pytestmark = pytest.mark.mpi
builtin = functools.cache(parlss.builtin)
solve = functools.partial(parlss.sensitivity, check=False)  # the check has a test of its own


@pytest.fixture(scope="module")
def comms():
    """Communicators of 7, of 3 and 4, and of 2 and 5 ranks."""
    world = mpi().COMM_WORLD
    assert world.size == 7, "run these through scripts/test"
    with team_of(None) as team, petsc.options(team, []):
        return [world, world.Split(int(world.rank < 3)), world.Split(int(world.rank < 2))]


@pytest.fixture(scope="module")
def folder(comms, tmp_path_factory):
    with team_of(None) as team:
        return type(tmp_path_factory.getbasetemp())(
            team.broadcast(bytes(tmp_path_factory.mktemp("shared"))).decode()
        )


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    """Seven ranks share the cores, so a warning about waiting would come and go with the load."""
    monkeypatch.setattr(solution, "NOTABLE_WAIT", np.inf)


def alone(model, **options):
    return solve(model, comm=mpi().COMM_SELF, **options)


@pytest.mark.parametrize("fan", [2, 3, 8])
@pytest.mark.parametrize(
    ("n", "m", "kind"), [(7, 3, "full"), (40, 3, "identity"), (16, 12, "sparse")]
)
def test_the_partitioned_factorisation_is_exact(comms, monkeypatch, fan, n, m, kind):
    monkeypatch.setattr(schur, "FAN", fan)  # a small one gives several levels of leaders
    for comm in comms:
        with team_of(comm) as team:
            assert check_against_dense(n, m, kind, 0.0, "petsc", team) == 2
            assert check_against_dense(n, m, kind, 0.1, "direct", team) == 1


def test_pieces_of_blocks_are_exact_on_any_ranks(comms, monkeypatch):
    monkeypatch.setattr(system, "CACHED_NUMBERS", 1)  # pieces of two blocks
    for comm in comms:
        with team_of(comm) as team:
            assert check_against_dense(37, 12, "sparse", 0.1, "direct", team) == 1


@pytest.mark.parametrize("scheme", ["trapezoid", "shooting"])
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_ranks_and_solvers_do_not_change_the_answer(comms, scheme, mode):
    options = {"time": 100, "scheme": scheme, "mode": mode}
    expected = alone(builtin("lorenz63"), **options)
    for comm, solver in [*((comm, "petsc") for comm in comms), (comms[0], "direct")]:
        result = solve(builtin("lorenz63"), comm=comm, solver=solver, **options)
        assert_same(result.sensitivity, expected.sensitivity, 1e-9)
        assert_same(result.stderr, expected.stderr, 1e-9)
        assert result.solver["iterations"] <= 5 and result.ranks == comm.size
        # Each rank holds its own part of the same trajectory, to the bit.
        first = np.searchsorted(expected.t, result.t[0])
        assert (result.u == expected.u[first : first + len(result.u)]).all()
        assert len(result.u) <= len(expected.u) // comm.size + 2


@pytest.mark.parametrize("seed", range(4))
def test_blocks_of_great_growth_do_not_tie_the_answer_to_the_ranks(comms, seed):
    # In a long run, some blocks pass close to the origin and stretch tangents by 1e4.
    expected = alone(builtin("lorenz63"), seed=seed)
    for comm in comms:
        result = solve(builtin("lorenz63"), comm=comm, seed=seed)
        assert_same(result.sensitivity, expected.sensitivity, 1e-9)


@pytest.mark.parametrize("scheme", ["trapezoid", "shooting", "subspace"])
def test_regularisation_and_the_adjoint_sweep_do_not_depend_on_ranks_or_mode(comms, scheme):
    model = lorenz96_with_a_forcing_each()
    options = {"time": 100, "scheme": scheme, "directions": 9 if scheme == "subspace" else None}
    tangent, adjoint = (solve(model, mode=mode, **options) for mode in ("tangent", "adjoint"))
    expected = alone(model, **options)
    assert_same(tangent.sensitivity, adjoint.sensitivity, 1e-8)
    assert tangent.regularization == adjoint.regularization == expected.regularization
    assert max(expected.regularization.values()) > 0
    if scheme == "subspace":
        assert (
            abs(flat(tangent.sensitivity) - flat(expected.sensitivity)) < flat(tangent.stderr)
        ).all()
    else:
        assert_same(adjoint.sensitivity, expected.sensitivity, 1e-9)


def test_more_ranks_than_blocks(comms):
    options = {"time": 1.5, "block": 50}
    for scheme in ("shooting", "subspace"):
        result = solve(builtin("lorenz63"), scheme=scheme, **options)
        assert_same(result.sensitivity, alone(builtin("lorenz63"), **options).sensitivity, 1e-9)


@pytest.mark.parametrize("count", [2, 6, 9])
def test_many_trajectories_give_one_answer_on_any_ranks(comms, count):
    expected = alone(builtin("lorenz63"), time=60, trajectories=count)
    for comm in comms:
        result = solve(builtin("lorenz63"), time=60, trajectories=count, comm=comm)
        assert_same(result.sensitivity, expected.sensitivity, 1e-9)
        assert_same(result.stderr, expected.stderr, 1e-9)


def test_auto_and_the_check_give_one_answer_on_any_ranks(comms):
    ring = builtin("lorenz96", 8)
    each = parlss.Model(ring.f, ring.u0, {"F": np.full(8, 8)}, {"m": lambda u, p: u.mean()}, 0.025)
    runs = [
        (builtin("lorenz63"), {"response": "auto", "wrt": "rho,z0", "budget": 600}),
        (each, {"response": "auto", "tolerance": 0.05, "budget": 600}),
        (builtin("lorenz63"), {"time": 100, "wrt": "rho,z0"}),
    ]
    for model, options in runs:
        expected = alone(model, check=True, **options)
        for comm in comms[2:]:
            result = solve(model, comm=comm, check=True, **options)
            for table in ("sensitivity", "stderr", "check", "span"):
                assert_same(getattr(result, table), getattr(expected, table), 1e-8)


def test_a_black_box_is_split_in_time(comms):
    expected = alone(builtin("lorenz63"), time=200, wrt="rho")
    for comm in comms:
        result = solve(black_box(builtin("lorenz63")), time=200, wrt="rho", directions=2, comm=comm)
        assert_same(result.sensitivity, expected.sensitivity, 1e-3)


def test_a_mismatch_between_subspaces_is_reported(comms, monkeypatch):
    monkeypatch.setattr(
        "parlss.shadowing.schemes.subspace.choose_directions", lambda *arguments: (8, 0)
    )
    result = solve(lorenz96_with_a_forcing_each(), time=100, scheme="subspace", wrt="damping")
    assert warns(result, "subspaces meet")


@pytest.mark.parametrize("trajectories", [1, 3])
def test_an_error_on_one_rank_is_raised_on_all(comms, trajectories):
    inner, calls = black_box(builtin("lorenz63")), []

    def step(u, p, n):
        calls.append(n)
        if comms[0].rank == 4 and len(calls) > 20:
            raise OSError("licence lost")
        return inner.step(u, p, n)

    model = parlss.Stepper(step, inner.u0, inner.params, inner.objectives, inner.dt)
    with pytest.raises(parlss.ComputationError, match="licence lost"):
        solve(model, time=500, trajectories=trajectories)
    assert solve(builtin("lorenz63"), time=10).ranks == 7  # nothing is left in flight


def test_fields_are_saved_whole_from_their_pieces(comms, folder, monkeypatch):
    monkeypatch.setattr("parlss.results.result_file.CHUNK", 20)
    expected = alone(builtin("lorenz63"), time=50)
    solve(builtin("lorenz63"), time=50, trajectories=2, output=folder / "r.h5", fields=True)
    loaded = parlss.load(folder / "r.h5")
    assert (loaded.u == expected.u).all() and (loaded.t == expected.t).all()
    for name in expected.v:
        np.testing.assert_allclose(loaded.v[name], expected.v[name], atol=1e-8)
        np.testing.assert_allclose(loaded.eta[name], expected.eta[name], atol=1e-8)


@pytest.mark.parametrize("scheme", ["trapezoid", "shooting"])
def test_given_states_are_split_among_the_ranks(comms, scheme):
    options = {
        "trajectory": alone(builtin("lorenz63"), time=20, scheme="trapezoid").u,
        "scheme": scheme,
    }
    result = solve(builtin("lorenz63"), **options)
    assert_same(result.sensitivity, alone(builtin("lorenz63"), **options).sensitivity, 1e-9)


def test_the_other_analyses_are_spread_over_the_ranks(comms):
    model, own = builtin("lorenz63"), {"comm": mpi().COMM_SELF}
    spectra = [parlss.lyapunov(model, time=300, **where).exponents for where in ({}, own)]
    np.testing.assert_allclose(*spectra, atol=1e-6)
    sweeps = [
        parlss.sweep(model, "rho", [26, 28, 30], time=50, **where).sensitivity["z"]
        for where in ({}, own)
    ]
    np.testing.assert_allclose(*sweeps, rtol=1e-9)
    checks = [
        parlss.verify(model, wrt="rho", time=50, brute_time=2000, **where).brute_force
        for where in ({}, own)
    ]
    assert_same(*checks, 1e-9)


@pytest.mark.parametrize("fan", [2, 8])
@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_ranks_do_not_change_the_full_response(comms, monkeypatch, mode, fan):
    monkeypatch.setattr(schur, "FAN", fan)
    model = builtin("lorenz63") if fan == 8 else lorenz96_with_a_forcing_each(8)
    options = {"time": 100, "response": "full"}
    expected = alone(model, **options)
    for comm in comms if mode == "tangent" else comms[1:2]:
        result = solve(model, comm=comm, mode=mode, **options)
        assert_same(result.unstable, expected.unstable, 1e-8)
        assert_same(result.sensitivity, expected.sensitivity, 1e-8)
        assert result.trust == expected.trust


@pytest.mark.long
def test_ranks_hardly_change_the_full_response_in_a_subspace(comms):
    model = lorenz96_with_a_forcing_each()
    options = {"time": 200, "response": "full", "scheme": "subspace", "directions": 11}
    expected = alone(model, **options)
    result = solve(model, comm=comms[1], **options)
    misses = flat(result.unstable) - flat(expected.unstable)
    assert (abs(misses) < 0.1 * flat(expected.unstable_stderr)).all()


@pytest.fixture(scope="module")
def six():
    """A communicator of 6 ranks; the seventh has one to itself."""
    return mpi().COMM_WORLD.Split(int(mpi().COMM_WORLD.rank < 6))


def test_space_and_time_are_split_together(comms, six):
    count = min(six.size, 2)
    result = solve(split_model.model(41), time=150, space_ranks=count, comm=six, check=True)
    assert result.sensitivity["w"]["shift"] == pytest.approx(1, abs=1e-3)
    assert result.sensitivity["w"]["rho"] == pytest.approx(1.017, abs=0.01)
    assert result.u.shape[1] <= -(-41 // count) and result.ranks == six.size and not result.warnings
    assert len(set(six.allgather(result.sensitivity["w"]["rho"]))) == 1


@pytest.mark.long
def test_every_analysis_takes_a_split_state(comms, six):
    options = {"time": 60, "space_ranks": min(six.size, 3), "comm": six}
    model = split_model.model(20)
    assert parlss.lyapunov(model, count=3, **options).exponents == pytest.approx(
        [0.9, 0, -4], abs=0.2
    )
    assert parlss.verify(model, wrt="shift", brute_time=200, **options).agrees["w"]["shift"]
    curve = parlss.sweep(model, "shift", [0, 1], **options)
    assert curve.sensitivity["w"] == pytest.approx([1, 1], abs=0.01)


def test_a_split_state_resumes_and_fails_as_one(comms, six, folder, monkeypatch):
    options = {"time": 60, "space_ranks": min(six.size, 3), "comm": six, "directions": 3}
    expected = solve(split_model.model(20), **options)
    options["checkpoint"] = folder / f"split-{six.size}"

    def signalled(*arguments, real=trajectory.joined):
        if six.rank == six.size - 1:
            os.kill(os.getpid(), signal.SIGUSR1)
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(parlss.Interrupted):
        patch.setattr(trajectory, "joined", signalled)
        solve(split_model.model(20), **options)
    # It has all its blocks, so it needs only a few more starts.
    resumed = solve(split_model.model(20, fails_after=40), **options)
    assert resumed.sensitivity == expected.sensitivity
    with pytest.raises(parlss.ComputationError, match="tangled"):
        solve(split_model.model(20, fails_after=200), **options | {"checkpoint": None})


@pytest.mark.long
def test_memory_falls_with_the_ranks_of_a_state(comms):
    peaks = []
    for comm in (comms[0], comms[1]):
        tracemalloc.start()
        options = {"time": 10, "block": 100, "directions": 3, "wrt": "rho", "solver": "direct"}
        solve(split_model.model(84_000), space_ranks=comm.size, comm=comm, **options)
        peaks.append(tracemalloc.get_traced_memory()[1] * comm.size)
        tracemalloc.stop()
    assert peaks[0] == pytest.approx(peaks[1], rel=0.15)


def test_ranks_do_not_change_the_nonlinear_shadow(comms):
    options = {"set": {"rho": 29}, "time": 60}
    expected = parlss.shadow(builtin("lorenz63"), comm=mpi().COMM_SELF, **options)
    for comm in comms[::2]:
        found = parlss.shadow(builtin("lorenz63"), comm=comm, **options)
        np.testing.assert_allclose(
            np.c_[found.t, found.u], np.c_[expected.t, expected.u], atol=1e-8, rtol=0
        )
        assert found.defect < 1e-9


def test_auto_gives_each_rank_a_trajectory_unless_memory_forbids(comms, monkeypatch):
    options = {"time": 300, "block": 10, "wrt": "rho", "trajectories": "auto"}
    result = solve(builtin("lorenz63"), **options)
    assert result.options["trajectories"] == 7
    assert_same(
        result.sensitivity,
        alone(builtin("lorenz63"), **options | {"trajectories": 7}).sensitivity,
        1e-9,
    )
    monkeypatch.setattr("parlss.shadowing.setup.free_memory", lambda team: 3e6)  # of 4.3e6 needed
    assert solve(builtin("lorenz63"), **options).options["trajectories"] == 3


def test_a_sweep_that_holds_the_ranks_up_is_reported_once(comms, monkeypatch):
    monkeypatch.undo()  # of `untimed`
    pauses = [0.4]

    def slow(*arguments, real=segment.orbit):
        time.sleep(pauses.pop() if pauses else 0)
        return real(*arguments)

    monkeypatch.setattr(segment, "orbit", slow)
    result = solve(builtin("lorenz63"), time=50, wrt="rho", solver="direct")
    assert sum("--trajectories auto" in warning for warning in result.warnings) == 1
