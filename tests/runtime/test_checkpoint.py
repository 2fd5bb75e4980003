"""A run that is stopped gives, when resumed, the answer that it would have given."""

import itertools
import json
import os
import shutil
import signal
import time

import psutil
import pytest
from commands import ROOT, answer, finish, start
from systems import assert_same, black_box, warns

import parlss
from parlss.runtime.loop import ChunkedLoop

MODEL = parlss.builtin("lorenz63")


def interrupt_often(monkeypatch):
    """Deliver SIGUSR1 to this process after every seventh piece of work that it would save."""
    fill, count = ChunkedLoop.run, itertools.count(1)

    def counted(loop, kind, blocks, compute, carry, size=8, save=True, block_seconds=None):
        def interrupted(part, carry):
            if save and next(count) % 7 == 0:
                os.kill(os.getpid(), signal.SIGUSR1)
            return compute(part, carry)

        return fill(loop, kind, blocks, interrupted, carry, size, save)

    monkeypatch.setattr(ChunkedLoop, "run", counted)
    monkeypatch.setattr("parlss.runtime.loop.CHUNK_BYTES", 2000)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "trapezoid", "time": 20},
        {"scheme": "shooting"},
        {"scheme": "subspace", "directions": 2},
        {"scheme": "subspace", "response": "full"},
    ],
)
def test_a_run_that_is_stopped_again_and_again_gets_there(tmp_path, monkeypatch, options):
    options = {"time": 200, "trajectories": 2, "check": False} | options
    expected, stops = parlss.sensitivity(MODEL, **options), 0
    interrupt_often(monkeypatch)
    while True:
        try:
            result = parlss.sensitivity(MODEL, checkpoint=tmp_path, **options)
            break
        except parlss.Interrupted:
            stops += 1
            assert stops < 100
    assert (
        stops > 3
        and result.sensitivity == expected.sensitivity
        and result.stderr == expected.stderr
    )


def test_a_check_that_is_stopped_inside_its_replicas_gets_there(tmp_path, monkeypatch):
    model, options = black_box(MODEL), {"time": 30, "wrt": "rho"}
    expected = parlss.sensitivity(model, **options)
    parlss.sensitivity(model, check=False, checkpoint=tmp_path, **options)
    interrupt_often(monkeypatch)
    monkeypatch.setattr("parlss.runtime.loop.CHUNK_BYTES", 100)
    outcomes = []
    while not any(outcomes) and len(outcomes) < 30:
        try:
            outcomes.append(parlss.sensitivity(model, checkpoint=tmp_path, **options))
        except parlss.Interrupted:
            outcomes.append(None)
    assert len(outcomes) > 2 and outcomes[-1].check == expected.check


def test_finished_work_is_not_done_again_and_more_trajectories_extend_it(tmp_path):
    steps = []
    model, options = black_box(MODEL, steps), {"time": 50, "wrt": "rho", "checkpoint": tmp_path}
    options["check"] = False
    parlss.sensitivity(model, trajectories=2, **options)
    first = sum(steps)
    extended = parlss.sensitivity(model, trajectories=3, **options)
    assert sum(steps) - first < 0.6 * first
    assert (
        extended.sensitivity
        == parlss.sensitivity(model, trajectories=3, time=50, wrt="rho").sensitivity
    )


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (MODEL, {"time": 30}, "time was 20.0 and is now 30.0"),
        (MODEL, {"set": {"rho": 29}}, "parameter rho was 28.0 and is now 29.0"),
        (MODEL, {"seed": 1, "window": "hann"}, "seed was 0 .* window was taper"),
        (
            parlss.Model(
                MODEL.f, MODEL.u0, MODEL.params, {"z": lambda u, p: u[1]}, 0.01, spinup=30
            ),
            {},
            "run: the model's hash differs",
        ),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(tmp_path, model, change, message):
    parlss.sensitivity(MODEL, time=20, checkpoint=tmp_path)
    with pytest.raises(parlss.InputError, match=message):
        parlss.sensitivity(model, **{"time": 20} | change, checkpoint=tmp_path)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: path.write_bytes(b"")])
def test_damaged_files_are_never_trusted(tmp_path, damage):
    options = {"time": 50, "trajectories": 2, "fields": True}  # fields keep the first one's work
    expected = parlss.sensitivity(MODEL, checkpoint=tmp_path, **options)
    files = [path for path in tmp_path.glob("trajectory-*/**/*") if path.is_file()]
    assert len(files) >= 5
    for path in files:
        damage(path)
    result = parlss.sensitivity(MODEL, checkpoint=tmp_path, **options)
    assert result.sensitivity == expected.sensitivity and warns(result, "damaged")
    damage(tmp_path / "checkpoint.json")
    with pytest.raises(parlss.InputError, match="cannot be trusted"):
        parlss.sensitivity(MODEL, checkpoint=tmp_path, **options)


def test_one_trajectorys_file_does_not_pass_for_anothers(tmp_path):
    expected = parlss.sensitivity(MODEL, time=50, trajectories=2, checkpoint=tmp_path)
    shutil.copy(tmp_path / "trajectory-0/outcome", tmp_path / "trajectory-1/outcome")
    result = parlss.sensitivity(MODEL, time=50, trajectories=2, checkpoint=tmp_path)
    assert result.sensitivity == expected.sensitivity and warns(result, "damaged")


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, monkeypatch):
    # The sample holds one finished trajectory, and all the pieces of another.
    folder = shutil.copytree(ROOT / "tests/fixtures/checkpoint-1", tmp_path / "c")
    monkeypatch.setattr("parlss.model.trajectory.segment.orbit", None)
    result = parlss.sensitivity(MODEL, time=40, wrt="rho", trajectories=2, checkpoint=folder)
    stored = json.loads((ROOT / "tests/fixtures/checkpoint-1.json").read_text())
    assert_same(result.sensitivity, stored["sensitivity"], 1e-9)
    assert not result.warnings


@pytest.mark.long
def test_real_kills_and_signals_on_changing_ranks(tmp_path):
    words = (
        "solve",
        "lorenz96",
        "--size",
        24,
        "--time",
        15_000,
        "--wrt",
        "F",
        "--objective",
        "mean",
    )
    words += ("--no-check", "--regularization", 1e-3, "--checkpoint", tmp_path)
    for ranks, number in [(3, signal.SIGKILL), (2, signal.SIGUSR1), (None, signal.SIGTERM)]:
        before, process = set(tmp_path.glob("*/work/shooting*")), start(*words, ranks=ranks)
        while process.poll() is None and set(tmp_path.glob("*/work/shooting*")) <= before:
            time.sleep(0.01)
        # SIGKILL goes to every rank, SIGUSR1 through mpiexec.
        children = psutil.Process(process.pid).children(recursive=True)
        for member in [*(children if number == signal.SIGKILL else []), process]:
            member.send_signal(number)
        done = finish(process)
        if number != signal.SIGKILL:
            assert done.returncode == 75 and done.stderr.count(f"stopped by {number.name}") == 1
    resumed = answer(*words, ranks=3)
    assert_same(resumed["sensitivity"], answer(*words[:-2], ranks=2)["sensitivity"], 1e-9)
    assert not list(tmp_path.glob("*/work"))
