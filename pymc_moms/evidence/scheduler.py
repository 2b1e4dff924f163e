"""Giving a fit the Bayes factors that its own draws cannot, at a cost in proportion to its own."""

import concurrent.futures
import functools
import gc
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from pymc_moms.common.tasks import progress, workers
from pymc_moms.evidence import odds, screening
from pymc_moms.evidence.constrained_chain import EVALUATION, MOST_NUMBERS, Station
from pymc_moms.evidence.estimator import COARSE, FAILURES, FINE, Estimator, Question
from pymc_moms.evidence.refining import need, share_out
from pymc_moms.evidence.table import Ledger

BUDGET = 1.2
"""As a multiple of the fit's draws: what is spent to reach `COARSE`."""
ROUGH = 0.3
"""Among many terms, only a count with a larger error gets a ladder."""
FEW = 24
"""So many terms can each have a ladder."""

Share = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def supply(
    estimator: Estimator,
    ledger: Ledger,
    units: Collection[int],
    tolerance: float | None,
    cores: int | None,
    progressbar: bool,
    patient: bool,
) -> None:
    """Enter estimates in the ledger as they come. If `patient`, no term is skipped to save time."""
    landscape = estimator.landscape
    wanted = [unit for unit in units if ledger.error(unit) > (tolerance or FINE)]
    alone = bool(landscape.steps or landscape.density.obstacles)
    with (
        workers(None, 1 if alone else cores) as pool,
        progress("Bayes factors", 1.0, progressbar and bool(wanted)) as advance,
    ):

        def stage(weight: float) -> Share:
            return functools.partial(_share, pool, lambda part: advance(weight * part))

        try:
            if tolerance is None and len(wanted) > FEW:
                _screen(estimator, ledger, wanted, stage(0.2))
                wanted = _most_needed(ledger, wanted)
            else:
                advance(0.2)
            _climb(estimator, ledger, wanted, tolerance, patient, stage)
        finally:
            estimator.stop.set()
    landscape.release()


def _share(
    pool: concurrent.futures.Executor,
    advance: Callable[[float], None],
    function: Callable[[Any], Any],
    tasks: Iterable[Any],
) -> list[Any]:
    futures = [pool.submit(function, task) for task in tasks]
    waiting = set(futures)
    try:
        while waiting:
            done, waiting = concurrent.futures.wait(waiting, 0.1)
            for future in done:
                future.result()
            advance(len(done) / len(futures))
    finally:
        for future in futures:
            future.cancel()
    advance(0.0 if futures else 1.0)
    return [future.result() for future in futures]


def _most_needed(ledger: Ledger, units: list[int]) -> list[int]:
    ranked = sorted(units, key=lambda unit: (-ledger.error(unit), -ledger.share(unit)))
    return [unit for k, unit in enumerate(ranked) if k < FEW // 2 or ledger.error(unit) > ROUGH]


def _screen(estimator: Estimator, ledger: Ledger, units: list[int], share: Share) -> None:
    rare = [unit for unit in units if unit < estimator.landscape.terms]
    rare = [term for term in rare if ledger.share(term) < 0.05 and ledger.error(term) > COARSE]
    terms = screening.screenable(estimator.root(), rare) if rare else []
    budget = 0.5 * estimator.effort / (EVALUATION * max(len(terms), 1))
    draws = int(min(np.clip(budget, 48, 200), len(estimator.points)))
    rows = np.linspace(0, len(estimator.points) - 1, draws).astype(int)

    def evaluate(task: tuple[Station, np.ndarray]) -> list[np.ndarray]:
        root, part = task
        root.work.spend(0)
        with np.errstate(all="ignore"):
            return [screening.log_ratios(root, terms, point) for point in root.take(part)]

    parts = np.array_split(rows, max(draws // 4, 1)) if terms else []
    if found := share(evaluate, [(estimator.root(), part) for part in parts]):
        for term, ratios in zip(terms, np.concatenate(found).T):
            if (estimate := screening.log_odds(ratios)).trusted:
                ledger.enter(term, [estimate], final=False)


def _climb(
    estimator: Estimator,
    ledger: Ledger,
    units: list[int],
    tolerance: float | None,
    patient: bool,
    stage: Callable[[float], Share],
) -> None:
    effort, count = max(estimator.effort, 2000), max(len(units), 1)
    budget = max(BUDGET * estimator.effort, estimator.cheap)
    least = int(np.clip(budget / (2 * count * estimator.thinning), 48, 96))
    # A far-off term takes several stations, but the hard ones together must not take all day.
    limit = 10 * effort if patient else max(4 * effort / count, 1000 * estimator.thinning)

    def ask(unit: int, root: Station) -> Sequence[odds.Plan]:
        try:
            return estimator.plans(root.work, lambda route: route.unit_odds(root, unit))
        except FAILURES:
            if estimator.ladders_hold or ledger.error(unit) < ROUGH:
                raise
        ledger.doubt_modes(ledger.rows[unit])  # One mode's answer is better than none.
        return odds.unit_odds(root, unit)

    questions: dict[int, Question] = {}

    def spent() -> float:
        return sum(each.root.work.spent for each in questions.values())

    def refine(aim: float, total: float) -> None:
        answered = [each for each in questions.values() if each.estimates]
        most = share_out([need(each.estimates, aim) for each in answered], total)
        step = functools.partial(Question.refine, tolerance=aim, allowance=most)
        stage(0.08 * len(questions) / count)(step, answered)

    def finish() -> None:
        """Spend these questions' part of the budget."""
        part = len(questions) / count
        allowed = 100 * effort * len(questions) if tolerance else part * budget - spent()
        refine(tolerance or COARSE, allowed)
        end = spent() + (0 if tolerance else part * estimator.cheap)
        refine(FINE, 0.3 * (end - spent()))  # One hard term must not starve the easy ones.
        for aim in (2 * FINE, 1.4 * FINE, FINE):  # The largest errors have the next claim.
            refine(aim, end - spent())

    def hand_in() -> None:
        for unit, question in questions.items():
            if question.opened:
                ledger.enter(unit, question.estimates)
        questions.clear()

    earlier = 0.0
    try:
        # In waves, so that where the work ends does not depend on the threads' timing.
        for first in range(0, len(units), FEW):
            if not patient and earlier + spent() >= 3 * effort:
                break
            if spent() * estimator.landscape.size > MOST_NUMBERS:
                finish()
                earlier += spent()
                hand_in()
                gc.collect()  # A station and its tally refer to each other.
            wave = units[first : first + FEW]
            for unit in wave:
                root = estimator.root(least, limit)
                questions[unit] = Question(root, functools.partial(ask, unit))
            stage(0.4 * len(wave) / count)(Question.open, map(questions.get, wave))
        finish()
    finally:
        estimator.stop.set()
        hand_in()
