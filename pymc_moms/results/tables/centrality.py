"""How central each node of a network is, worked out in every draw."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import floyd_warshall

from pymc_moms.common.checks import check_choice, check_share
from pymc_moms.fit.groups import Fit
from pymc_moms.results.tables.networks import Network


def _paths(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the shortest paths, and the last node but one of each."""
    lengths = np.divide(1, np.abs(weights), out=np.zeros_like(weights), where=weights != 0)
    return floyd_warshall(lengths, directed=False, return_predecessors=True)


def _closeness(weights: np.ndarray) -> np.ndarray:
    distance = _paths(weights)[0]
    np.fill_diagonal(distance, np.inf)
    return (1 / distance).sum(axis=1) / (len(weights) - 1)


def _betweenness(weights: np.ndarray) -> np.ndarray:
    """Weights are continuous, so no two paths tie. All paths are walked backwards at once."""
    previous, count = _paths(weights)[1], np.zeros(len(weights))
    start, at = np.triu_indices(len(weights), 1)
    while len(at):
        at = previous[start, at]
        inner = (at >= 0) & (at != start)
        start, at = start[inner], at[inner]
        count += np.bincount(at, minlength=len(weights))
    return count


_MEASURES = {
    "strength": lambda weights: np.abs(weights).sum(axis=1),
    "expected_influence": lambda weights: weights.sum(axis=1),
    "degree": lambda weights: (weights != 0).sum(axis=1),
    "closeness": _closeness,
    "betweenness": _betweenness,
}


def centrality(fit: Fit, measure: str = "strength", *, prob: float = 0.95) -> pd.DataFrame:
    """Each node's centrality, with the uncertainty about both the graph and its weights.

    Parameters
    ----------
    fit
        Of a model from `models.network`. A Gaussian network's weights are partial correlations.
    measure : {"strength", "expected_influence", "degree", "closeness", "betweenness"}
        The sum of a node's absolute weights; of its signed weights; the number of its edges; the
        mean of 1 / distance to the other nodes; or the number of pairs whose shortest path passes
        through it. An edge has the length 1 / abs(weight).
    prob : float
        The probability of the equal-tailed interval.

    Returns
    -------
    DataFrame
        By node: ``mean``, ``sd``, ``lower`` and ``upper``, and in ``p_highest`` the probability
        that it is the most central. Nodes that tie in a draw share it.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> moms.centrality(fit)["p_highest"].idxmax()
    'BP'
    """
    check_choice("measure", measure, _MEASURES)
    tail, network = 0.5 * (1 - check_share("prob", prob)), Network(fit)
    draws = np.array([_MEASURES[measure](network.matrix(each)) for each in network.draws], float)
    highest = draws == draws.max(axis=1, keepdims=True)
    columns = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": np.quantile(draws, tail, axis=0),
        "upper": np.quantile(draws, 1 - tail, axis=0),
        "p_highest": (highest / highest.sum(axis=1, keepdims=True)).mean(axis=0),
    }
    return pd.DataFrame(columns, network.nodes)
