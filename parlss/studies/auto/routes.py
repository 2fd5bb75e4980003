"""`--response auto`: each slope by the route that reaches the tolerance soonest.

Without chaos, shadowing is exact, and goes first. Brute force takes what is left, in rounds. Once
it foresees a long wait on a small model, the full response gets a short trial.

Choices rest on the model's nominal speed, and only the budget on the clock. So while the budget
does not bind, any number of ranks gives the same answer.
"""

from dataclasses import replace

from parlss.core.errors import require_known
from parlss.core.findings import Finding, Kind, of_kinds
from parlss.runtime.resources import one_thread
from parlss.runtime.stopwatch import Stopwatch
from parlss.studies.auto.answers import Answers
from parlss.studies.auto.by_brute_force import BruteForce
from parlss.studies.auto.by_shadowing import Shadowing
from parlss.studies.solution import Solution
from parlss.studies.study import Study
from parlss.survey.problem import Problem

WORTH_A_TRIAL = 2.0  # brute force's wait, over the cost of trying the full response


def solve_by_any_route(study: Study) -> Solution:
    """Collective."""
    require_known("varied parameter", study.options.span, study.problem.varied, ", in --span")
    study = study.with_checkpoint({"response": "auto"})
    loop = study.loop("differences")
    if study.problem.model.why_no_shadowing:
        answers = Answers(study.problem, None)
        _by_brute_force(BruteForce(study, None, loop, answers), None, study.stopwatch)
        return answers.solution(study.findings())
    with study.stopwatch.phase("pilot"), one_thread():
        pilot = study.survey(loop)
    answers = Answers(study.problem, pilot)
    answers.findings += _of_the_model(study.problem, pilot.findings)
    shadowing = Shadowing(study, pilot, answers)
    # Two runs that share their noise are as sharp as a tangent, and have no heavy tails.
    if not pilot.is_chaotic and not study.problem.dynamics.traits.is_noisy:
        shadowing.try_exact()
    if answers.open_names():
        with one_thread():
            _by_brute_force(BruteForce(study, pilot, loop, answers), shadowing, study.stopwatch)
    return answers.solution(study.findings())


def _by_brute_force(
    brute_force: BruteForce, shadowing: Shadowing | None, stopwatch: Stopwatch
) -> None:
    if shadowing and (names := brute_force.too_large()):
        for name, gradients in shadowing.gradients(names).items():
            brute_force.correct(name, gradients)
    while True:
        with stopwatch.phase("check"):
            if not brute_force.advance():
                break
        waits = brute_force.nominal_waits()
        if shadowing and sum(waits.values()) > WORTH_A_TRIAL * shadowing.full_trial_seconds():
            shadowing.try_full({name: wait for name, wait in waits.items() if wait})
            shadowing = None  # which gets one trial
    with stopwatch.phase("check"):
        brute_force.conclude()


def _of_the_model(problem: Problem, findings: list[Finding]) -> list[Finding]:
    """Those of the pilot's doubts that concern the model itself, and not only shadowing.

    Brute force needs no attractor, and minds no jump. But too large a step spoils it too.
    """
    kept = [
        replace(x, voids=False) for x in of_kinds(findings, Kind.UNSTABLE_SET, Kind.NO_ATTRACTOR)
    ]
    return kept + of_kinds(findings, Kind.STEP) if problem.model.takes_any_step else kept
