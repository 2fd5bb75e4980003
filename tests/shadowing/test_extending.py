"""A scheme or a diagnostic is added with no change to the package."""

import pytest
from commands import ROOT, answer, refusal, run
from systems import assert_same, warns

import parlss
from parlss.core.findings import Finding, Kind
from parlss.shadowing import diagnostics

OWN = {"program": (ROOT / "tests/support/own_scheme.py",)}


def test_a_registered_scheme_solves_on_one_and_two_ranks():
    words = ("solve", "lorenz63", "--scheme", "plain", "--time", 500)
    one, two = (answer(*words, ranks=ranks, **OWN) for ranks in (1, 2))
    assert (two["options"]["scheme"], two["options"]["block"], two["ranks"]) == ("plain", 20, 2)
    assert two["sensitivity"]["z"]["z0"] == pytest.approx(1, abs=1e-3)
    assert two["sensitivity"]["z"]["rho"] == pytest.approx(1.017, abs=0.003)
    assert_same(one["sensitivity"], two["sensitivity"], 1e-9)


def test_a_registered_scheme_answers_for_its_limits_and_its_memory():
    done = run("solve", ROOT / "examples/solenoid.py", "--scheme", "plain", **OWN)
    assert "flows only" in refusal(done, 2)
    done = run("solve", "lorenz96", "--size", 10**6, "--scheme", "plain", **OWN)
    assert "the plain scheme needs about" in refusal(done, 2)


def test_a_diagnostic_is_one_function():
    def few_blocks(work):
        return [Finding(Kind.OTHER, f"only {work.average.grid.blocks} blocks", subject="few")]

    diagnostics.DIAGNOSTICS.append(few_blocks)
    try:
        assert warns(parlss.sensitivity("lorenz63", time=50, block=50), "only 100 blocks")
    finally:
        diagnostics.DIAGNOSTICS.remove(few_blocks)
