"""Spending more draws where the error is."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moms.evidence.constrained_chain import Work
from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.odds import Plan

MOST_ROUNDS = 6
MOST_GROWTH = 10


def _sizes(estimate: Estimate, tolerance: float) -> dict[Any, float]:
    """The cheapest number of draws for each run that meets the tolerance (Neyman, 1934)."""
    runs: dict[Any, float] = {run: v for run, v in estimate.variances.items() if v > 0}
    spread = {run: math.sqrt(variance * run.size) for run, variance in runs.items()}
    cost = {run: math.sqrt(run.price(2 * run.size) / run.size) for run in runs}
    total = sum(spread[run] * cost[run] for run in runs) / (0.9 * tolerance) ** 2
    return {run: total * spread[run] / cost[run] for run in runs}


def need(estimates: Sequence[Estimate], tolerance: float) -> float:
    """About how many draws it would take to bring the worst of these within the tolerance."""
    worst = max(estimates, key=lambda each: each.error)
    if not tolerance < worst.error < math.inf:
        return 0.0
    return sum(run.price(size) for run, size in _sizes(worst, tolerance).items())


def refine(plans: Sequence[Plan], work: Work, tolerance: float, allowance: float) -> list[Estimate]:
    end = work.spent + allowance
    estimates = [plan() for plan in plans]
    for _ in range(MOST_ROUNDS):
        worst = max(estimates, key=lambda each: each.error)
        if not tolerance < worst.error < math.inf:
            break
        sizes = _sizes(worst, tolerance)
        for share in 0.85 ** np.arange(100):
            cut = {run: min(share * size, MOST_GROWTH * run.size) for run, size in sizes.items()}
            if sum(run.price(size) for run, size in cut.items()) <= end - work.spent:
                break
        if not (growing := {run: size for run, size in cut.items() if size > 1.1 * run.size}):
            break
        for run, size in growing.items():
            run.grow(math.ceil(size))
        estimates = [plan() for plan in plans]
    return estimates


def share_out(needs: Sequence[float], budget: float) -> float:
    """The most that any one may take, if all smaller needs are to be met in full."""
    for k, each in enumerate(sorted(needs)):
        if (even := budget / (len(needs) - k)) < each:
            return max(even, 0.0)
        budget -= each
    return max(needs, default=0.0) + max(budget, 0.0) / max(sum(each > 0 for each in needs), 1)
