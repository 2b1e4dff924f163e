"""Which terms get an estimate, where the next draws go, and when to stop, for every estimator.

1. `select_choices` picks the terms whose counts are too poor.
2. Each becomes a `Job`, whose first runs the estimator starts.
3. `spend_budget` divides the remaining draws among the jobs that are above their tolerance.
4. `Job.refine` divides a job's draws among its runs, by `optimal_sizes`. It stops when the error is
   within the tolerance, or the draws are spent.

`estimate_choices` does all this for the rows of the summary, and `answer` for one question.
"""

import functools
import gc
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

from pymc_moms.common.tasks import progress, workers
from pymc_moms.evidence.estimates import UNKNOWN, Estimate, LazyEstimate, Run
from pymc_moms.evidence.estimator import (
    DEFAULT_ERROR,
    FAILURES,
    FINE_ERROR,
    MOST_NUMBERS,
    ROUGH_ERROR,
    Budget,
    Estimator,
    Work,
)
from pymc_moms.evidence.question import Question
from pymc_moms.evidence.table import EstimateTable

WEAK = 0.05
"""A term with a smaller posterior probability is called weak."""
WAVE = 24
"""The jobs that are started together. The budget is checked between waves, whatever the timing."""
MOST_ROUNDS, MOST_GROWTH = 6, 10
"""Variances from short runs are noisy, so runs grow in rounds, each by at most this factor."""


def optimal_sizes(estimate: Estimate, tolerance: float) -> dict[Run, float]:
    """The size of each run at which an estimate meets the tolerance at the least cost.

    This is Neyman's (1934) allocation, with costs: a run's size is proportional to the SD that one
    of its draws contributes, over the square root of that draw's cost.
    """
    variances = estimate.variances.items()
    sd = {run: math.sqrt(v * run.size) for run, v in variances if isinstance(run, Run) and v > 0}
    root_cost = {run: math.sqrt(run.cost(2 * run.size) / run.size) for run in sd}
    # The variance from runs that cannot grow stays. The rest need not fall below a quarter of it.
    fixed = sum(variance for run, variance in variances if run not in sd)
    aim = max((0.9 * tolerance) ** 2 - fixed, fixed / 4)
    scale = sum(sd[run] * root_cost[run] for run in sd) / aim
    return {run: scale * sd[run] / root_cost[run] for run in sd}


def _cost(sizes: dict[Run, float]) -> float:
    return sum(run.cost(size) for run, size in sizes.items())


class Job:
    """Some quantities that are estimated from the same runs, which `first_runs` makes."""

    def __init__(self, first_runs: Callable[[Work], Sequence[LazyEstimate]], work: Work) -> None:
        self._first_runs, self.work, self.started = first_runs, work, False
        self._quantities: Sequence[LazyEstimate] = []
        self.estimates: list[Estimate] = []
        """The latest value of each quantity. It is empty if the method failed."""

    def start(self) -> Self:
        """Make the first runs, and the first estimates."""
        try:
            with np.errstate(all="ignore"):
                self._quantities = self._first_runs(self.work)
                self._evaluate()
        except FAILURES:
            self.estimates = []
        self.started = True
        return self

    def sizes_for(self, tolerance: float) -> dict[Run, float]:
        """The sizes of runs that the worst estimate needs; none if it is within the tolerance."""
        worst = max(self.estimates, key=lambda each: each.error, default=UNKNOWN)
        return optimal_sizes(worst, tolerance) if tolerance < worst.error < math.inf else {}

    def refine(self, tolerance: float, allowance: float) -> Self:
        """Lengthen the runs until the tolerance is met, or about `allowance` draws are spent."""
        work = self.work
        end, work.limit = work.spent + allowance, work.spent + 2 * allowance + 1000
        try:
            with np.errstate(all="ignore"):
                for _ in range(MOST_ROUNDS):
                    sizes = _affordable(self.sizes_for(tolerance), end - work.spent)
                    if not sizes:
                        break
                    for run, size in sizes.items():
                        run.grow(math.ceil(size))
                    self._evaluate()
        except FAILURES:
            pass  # The earlier estimates still stand.
        return self

    def _evaluate(self) -> None:
        estimates = [quantity() for quantity in self._quantities]
        self.estimates = estimates if all(math.isfinite(each.value) for each in estimates) else []


def _affordable(wanted: dict[Run, float], draws: float) -> dict[Run, float]:
    """Sizes scaled down to cost at most `draws`, without the runs that would then hardly grow."""
    for factor in 0.85 ** np.arange(100):
        sizes = {run: min(factor * size, MOST_GROWTH * run.size) for run, size in wanted.items()}
        if not sizes or _cost(sizes) <= draws:
            break
    return {run: size for run, size in sizes.items() if size > 1.1 * run.size}


def fair_share(needs: Sequence[float], draws: float) -> float:
    """The most that any one job may take of `draws`, if all smaller needs are to be met in full."""
    for k, need in enumerate(sorted(needs)):
        if (even := draws / (len(needs) - k)) < need:
            return max(even, 0.0)
        draws -= need
    return max(needs, default=0.0) + max(draws, 0.0) / max(sum(need > 0 for need in needs), 1)


def spend_budget(
    jobs: dict[int, Job],
    budget: Budget,
    tolerance: float | None = None,
    part: float = 1.0,
    run_tasks: Callable[..., Iterable[Job]] = itertools.starmap,
) -> None:
    """Refine started jobs with their `part` of the budget, or else to the user's `tolerance`."""

    def refine(aim: float, draws: float, most: float = math.inf) -> None:
        sizes = {key: job.sizes_for(aim) for key, job in jobs.items() if job.estimates}
        allowance = min(fair_share([_cost(each) for each in sizes.values()], draws), most)
        keys = [key for key in sizes if sizes[key] and allowance > 0]
        # A job that runs in another process comes back as a copy.
        jobs.update(zip(keys, run_tasks(Job.refine, [(jobs[k], aim, allowance) for k in keys])))

    if tolerance is not None:
        return refine(tolerance, budget.on_request * len(jobs))
    refine(budget.tolerance, part * budget.draws - _spent(jobs), budget.per_question)
    end = _spent(jobs) + part * budget.spare
    refine(FINE_ERROR, 0.3 * (end - _spent(jobs)))  # One hard term must not starve the easy ones.
    for factor in (2, 1.4, 1):  # The largest errors have the next claim.
        refine(factor * FINE_ERROR, end - _spent(jobs))


def _spent(jobs: dict[int, Job]) -> float:
    return sum(job.work.spent for job in jobs.values())


def _new_work(estimator: Estimator, budget: Budget, jobs: int) -> Work:
    return Work(estimator.rng.spawn(1)[0], budget.draws / jobs, budget.start_limit)


def answer(estimator: Estimator, question: Question) -> Estimate:
    """Estimate the log odds that one question asks for, in this thread."""
    budget = estimator.budget(None)
    job = Job(lambda work: [estimator.start(question, work)], _new_work(estimator, budget, 1))
    job.start()
    if estimator.tolerance is not None:
        spend_budget({0: job}, budget, estimator.tolerance)
    spend_budget({0: job}, budget)
    return job.estimates[0] if job.estimates else UNKNOWN


def select_choices(
    estimator: Estimator,
    table: EstimateTable,
    named: Sequence[int] | None,
    cores: int | None,
    progressbar: bool,
) -> list[int]:
    """The choices that need runs of their own, among those `named` or else all.

    Where the policy says so, weak terms are screened first, and the results go into the table.
    """
    policy, tolerance, probability = estimator.policy, estimator.tolerance, table.probabilities
    wanted = np.arange(len(probability)) if named is None else np.array(named, int)
    wanted = wanted[table.errors[wanted] > (tolerance or policy.max_count_error)]
    if tolerance is None:
        wanted = wanted[np.minimum(probability, 1 - probability)[wanted] < policy.common]
    too_many = tolerance is None and len(wanted) > policy.screen_above

    weak = wanted[
        (probability[wanted] < WEAK) & (table.errors[wanted] > (tolerance or DEFAULT_ERROR))
    ]
    if len(weak) and (too_many or policy.screen_first):
        screened, log_odds, errors = estimator.screen(weak, probability[weak], cores, progressbar)
        table.enter_screened(screened, log_odds, errors)
        if policy.screen_first:
            wanted = np.setdiff1d(
                wanted, screened[table.errors[screened] <= (tolerance or ROUGH_ERROR)]
            )
    if too_many:
        wanted = wanted[np.lexsort((-probability[wanted], -table.errors[wanted]))]
        wanted = wanted[(np.arange(len(wanted)) < WAVE // 2) | (table.errors[wanted] > ROUGH_ERROR)]
    if named is None and policy.most_weak is not None:
        weak = wanted[probability[wanted] < WEAK]
        worst_first = weak[np.argsort(-table.errors[weak], kind="stable")]
        wanted = wanted[~np.isin(wanted, worst_first[policy.most_weak :])]
    return wanted.tolist()


def estimate_choices(
    estimator: Estimator,
    table: EstimateTable,
    named: Sequence[int] | None = None,
    *,
    cores: int | None,
    executor: Any = None,
    progressbar: bool,
) -> None:
    """Estimate and store the Bayes factors that the table lacks. Ctrl-C keeps what is done."""
    jobs: dict[int, Job] = {}

    def enter_results() -> None:
        for choice, job in jobs.items():
            if job.work.one_of_several_modes:
                table.flag_modes(table.rows(choice))
            if job.started:
                table.enter(choice, job.estimates)
        jobs.clear()

    try:
        cores = cores if estimator.thread_safe else 1
        choices = select_choices(estimator, table, named, cores, progressbar)
        count, spent_earlier = max(len(choices), 1), 0.0
        budget, quick = estimator.budget(count), len(choices) <= estimator.policy.quick
        with (
            workers(executor, 1 if quick else cores) as pool,
            progress("Bayes factors", count, progressbar and not quick) as advance,
        ):

            def finish_jobs() -> None:
                spend_budget(jobs, budget, estimator.tolerance, len(jobs) / count, pool.map)
                advance(len(jobs) / 2)

            for first in range(0, len(choices), WAVE):
                if spent_earlier + _spent(jobs) >= budget.start_total:
                    break
                if _spent(jobs) * estimator.numbers_per_draw > MOST_NUMBERS:
                    finish_jobs()
                    spent_earlier += _spent(jobs)
                    enter_results()
                    gc.collect()  # Runs are in reference cycles, and their memory is needed now.
                wave = choices[first : first + WAVE]
                for choice in wave:
                    start = functools.partial(estimator.start_choice, choice, table.count(choice))
                    jobs[choice] = Job(start, _new_work(estimator, budget, count))
                jobs.update(
                    zip(wave, pool.map(Job.start, [(jobs[c],) for c in wave], advance, 0.5))
                )
            finish_jobs()
    finally:
        enter_results()
        table.store()
