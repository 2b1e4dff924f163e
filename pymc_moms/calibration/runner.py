"""Simulation-based calibration (Talts et al., 2018): the replications, and the tests of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_moms.calibration import error_bars, marginal_error_bars
from pymc_moms.calibration import scenarios as models
from pymc_moms.common.checks import as_list, check_choice, check_count
from pymc_moms.common.process import filtering_warnings
from pymc_moms.common.tasks import keep_going, progress, workers

_KINDS = ("linear", "logistic", "mixed", "grouped")
_METHODS = ("collapsed", "moms", "rjmcmc")
_COUNTS = ("zero-inflated-poisson", "zero-inflated-negative-binomial")
_FAMILIES = ("categorical", *_COUNTS, "weibull", "probit")
# A scenario's position is part of its seed.
_BUILDERS: dict[str, Callable[[float], models.Replicate]] = {
    **{
        f"{kind}/{proposal}": partial(models.pymc_step, kind, proposal)
        for kind in _KINDS
        for proposal in ("informed", "random-walk")
    },
    "subspaces": partial(models.pymc_step, "subspaces", "informed"),
    **{f"linear.sample/{each}": partial(models.linear_sampler, each) for each in _METHODS},
    **{f"{each}/whole-chain": partial(models.whole_chain, each) for each in (*_KINDS, "subspaces")},
    **{f"regression/{each}": partial(models.regression_family, each) for each in _FAMILIES},
    **{f"regression/{each}": partial(models.selectable_sds, each) for each in ("groups", "curves")},
}
_ERROR_BARS = {
    name: module.replicator for module in (error_bars, marginal_error_bars) for name in module.CASES
}
SCENARIOS = (*_BUILDERS, *_ERROR_BARS)
"""The names that `run` accepts."""

BATCH = 100
BINS = np.linspace(0, 1, 6)
LEVEL = 0.001


class Report(NamedTuple):
    """The result of `run`: a verdict on each scenario, and the replications behind it.

    Parameters
    ----------
    table : DataFrame
        By scenario: the mean ``pip``, the share ``truly_in``, two p-values, and ``passed``.
        The ``bayes-factors`` and ``marginal-likelihood`` scenarios have ``error_ratio`` and
        ``mean_z`` in place of the first four.
    coefficients : DataFrame
        By scenario, replication and coefficient: ``pip``, ``truly_in``, and the truth's ``rank``;
        or the real ``error`` of a log Bayes factor or log marginal likelihood, and its ``mcse``.

    Examples
    --------
    >>> report = moms.calibration.run("linear.sample/collapsed", 20, progressbar=False)
    >>> report.table.columns.tolist()
    ['pip', 'truly_in', 'inclusion_p', 'rank_p', 'passed']
    """

    table: pd.DataFrame
    coefficients: pd.DataFrame


def run(
    scenarios: str | Sequence[str] | None = None,
    replications: int = 200,
    *,
    executor: Any = None,
    random_seed: int = 0,
    planted_error: float = 0.0,
    progressbar: bool = True,
) -> Report:
    """Simulate from the prior, fit, and check the fits against the simulated truths.

    Among coefficients given inclusion probability q, a share q must be truly in; and the rank of
    each true value among its draws must be uniform. A scenario fails if either test has a p-value
    below 0.001, after Bonferroni's correction for its bins or coefficients.

    The ``bayes-factors`` and ``marginal-likelihood`` scenarios instead fit one data set with many
    seeds, at most 50. They fail unless the real error of ``log_bf`` or ``log_ml`` is 0.7 to 1.4
    times the reported one.

    Parameters
    ----------
    scenarios : str or list of str, optional
        From `SCENARIOS`; all by default.
    replications : int, default 200
        Simulated data sets in each scenario, 20 or more.
    executor : concurrent.futures.Executor or Dask client, optional
        Shares out batches of replications. The result does not depend on it.
    random_seed : int, default 0
        The seed of the simulations and the fits.
    planted_error : float, default 0
        Added to the log acceptance ratio of every move that adds a term, and taken from that of
        every move that deletes one, as a wrong constant in a proposal density would be. It is
        planted through the sampler's prior odds, which enter the ratio in just that way. In the
        ``marginal-likelihood`` scenarios it is added to the estimate.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Report
        Its ``table`` says whether each scenario passed.

    Examples
    --------
    >>> report = moms.calibration.run("linear.sample/collapsed", 30, progressbar=False)
    >>> report.table["passed"].tolist()
    [True]
    """
    names = as_list(scenarios) or list(SCENARIOS)
    for name in names:
        check_choice("scenarios", name, SCENARIOS)
    count = check_count("replications", replications, 20)
    counts = {n: min(count, error_bars.SEEDS) if n in _ERROR_BARS else count for n in names}
    tasks = [
        (name, range(start, min(start + BATCH, counts[name])), random_seed, planted_error)
        for name in names
        for start in range(0, counts[name], BATCH)
    ]
    with workers(executor, 1) as pool, progress("Calibrating", len(tasks), progressbar) as advance:
        batches = []
        for batch in pool.map(_batch, tasks):  # Given `advance`, their chains would count draws.
            batches.append(batch)
            advance(1)
    coefficients = pd.concat(batches, ignore_index=True)
    verdicts = {
        name: (error_bars.judge if name in _ERROR_BARS else _judge)(rows)
        for name, rows in coefficients.groupby("scenario", sort=False)
    }
    table = pd.DataFrame.from_dict(verdicts, orient="index")
    passed = table.pop("passed")
    return Report(table.assign(passed=passed), coefficients)


def _batch(name: str, replications: range, seed: int, error: float) -> pd.DataFrame:
    """Some replications of a scenario, each with a seed of its own."""
    if name in _ERROR_BARS:
        number, replicate = list(_ERROR_BARS).index(name), _ERROR_BARS[name](name, error)
    else:
        number, replicate = SCENARIOS.index(name), partial(_rank, _BUILDERS[name](error))
    pieces = []
    for replication in replications:
        rng = np.random.default_rng([seed, number, replication])
        with filtering_warnings("ignore", "The chains disagree|Too few changes"):
            rows = pd.DataFrame(replicate(rng))
        labels = {"scenario": name, "replication": replication, "coefficient": rows.index}
        pieces.append(pd.DataFrame(labels).join(rows))
        if not keep_going():
            break
    return pd.concat(pieces)


def _rank(replicate: models.Replicate, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """One replication, with the rank of each true value among its draws."""
    truth, draws, pip = replicate(rng)
    # Ties, at 0, are broken at random.
    below, ties = (draws < truth).sum(axis=0), (draws == truth).sum(axis=0)
    rank = (below + rng.random(len(truth)) * (ties + 1)) / (len(draws) + 1)
    return {"pip": pip, "truly_in": truth != 0, "rank": rank}


def _judge(rows: pd.DataFrame) -> dict[str, float]:
    """Test that the inclusion probabilities are calibrated, and that the ranks are uniform."""
    rows = rows.astype({"truly_in": bool})
    excess, variance = rows["truly_in"] - rows["pip"], rows["pip"] * (1 - rows["pip"])
    bins, scores = np.digitize(rows["pip"], BINS[1:-1]), []
    masks = [bins >= 0, *(bins == k for k in range(len(BINS) - 1))]
    for mask in masks:
        # A replication's coefficients are not independent, so its sum is the unit.
        sums = (excess * mask).groupby(rows["replication"]).sum()
        scores.append(abs(sums.sum()) / np.sqrt(max(sums @ sums, variance[mask].sum(), 1.0)))
    by_coefficient = rows.groupby("coefficient")["rank"]
    ranks = [stats.kstest(each, "uniform").pvalue for _, each in by_coefficient]
    found = {
        "pip": rows["pip"].mean(),
        "truly_in": rows["truly_in"].mean(),
        "inclusion_p": min(1.0, 2 * len(scores) * stats.norm.sf(max(scores))),
        "rank_p": min(1.0, len(ranks) * min(ranks)),
    }
    return found | {"passed": min(found["inclusion_p"], found["rank_p"]) > LEVEL}
