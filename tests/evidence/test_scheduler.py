"""Where the draws go, on runs whose variances are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymc_moms.evidence import scheduler
from pymc_moms.evidence.estimates import Estimate, Run, log_mean
from pymc_moms.evidence.estimator import Budget, Work


class GammaDraws(Run):
    """Positive draws with mean 1 and this SD."""

    def __init__(self, sd, work):
        self.sd, self.work, self.size, self.values = sd, work, 0, np.zeros(0)
        self.grow(400)

    def grow(self, size):
        self.work.spend(size - self.size)
        new = self.work.rng.gamma(self.sd**-2, self.sd**2, size - self.size)
        self.size, self.values = size, np.r_[self.values, new]

    def log_mean(self):
        return log_mean(self.values, self.index)


def job_of(*sds, fixed_error=0.0):
    work = Work(np.random.default_rng(0))
    runs = [GammaDraws(sd, work) for sd in sds]
    fixed = Estimate(0.0, {"a run that cannot grow": np.array([fixed_error])})
    job = scheduler.Job(lambda _: [lambda: sum((run.log_mean() for run in runs), fixed)], work)
    return job.start(), runs


def test_draws_go_in_proportion_to_the_sd_and_stop_at_the_tolerance():
    job, (narrow, wide) = job_of(0.25, 1.0)
    scheduler.spend_budget({0: job}, Budget(0, on_request=1e6), tolerance=0.01)
    assert 0.007 < job.estimates[0].error <= 0.01 and 3 < wide.size / narrow.size < 5.5


def test_the_budget_goes_to_the_jobs_that_need_it():
    jobs = {k: job_of(sd)[0] for k, sd in enumerate([0.1, 2.0, 2.0])}
    scheduler.spend_budget(jobs, Budget(6000, on_request=0, tolerance=0.01))
    spent = [job.work.spent for job in jobs.values()]
    assert spent[0] == 400 and 5000 < sum(spent) <= 6010


def test_no_draws_are_wasted_on_an_error_that_they_cannot_reduce():
    job, (run,) = job_of(0.5, fixed_error=0.1)
    scheduler.spend_budget({0: job}, Budget(1e6, on_request=0, tolerance=0.01))
    assert run.size == 400


@given(st.lists(st.floats(0, 1e4), min_size=1, max_size=8), st.floats(0, 2e4))
def test_a_budget_is_kept_and_used(needs, budget):
    spent = np.minimum(needs, scheduler.fair_share(needs, budget)).sum()
    assert spent == pytest.approx(min(budget, sum(needs)), abs=1e-6)
