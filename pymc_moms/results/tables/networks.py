"""A network's fit by node: as a table, and as a graph for networkx."""

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.common.checks import check_choice, check_positive
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import NetworkRecord
from pymc_moms.fit.variables import read_variables
from pymc_moms.results.tables.layout import lay_out
from pymc_moms.results.tables.summary import summary

CLASSES = ("present", "undecided", "absent")


class Network:
    """The fit of a `models.network`. What is by edge is in the order of `pairs`."""

    def __init__(self, fit: Fit) -> None:
        constants = get_group(fit, "constant_data")
        if constants is None or "network_record" not in constants:
            raise ValueError(
                "`fit` is not of a network. Sample a model from `models.network`, and keep the "
                "fit's `constant_data` group."
            )
        record = NetworkRecord.from_codes(constants["network_record"].values)
        self.fit, self.kind, self.nodes = fit, record.kind, record.nodes
        self.pairs = list(itertools.combinations(self.nodes, 2))
        (self.edge,) = read_variables(fit, "edge")
        if self.edge.elements != [f"{a} -- {b}" for a, b in self.pairs]:
            raise ValueError("The fit's edges have been reordered or renamed. Pass it as it was.")

    @cached_property
    def table(self) -> pd.DataFrame:
        return summary(self.fit, "edge")

    @cached_property
    def draws(self) -> np.ndarray:
        """The weights, by draw and edge."""
        name = "partial_correlation" if self.kind == "gaussian" else "edge"
        return self.edge.flat(name).reshape(-1, len(self.pairs))

    @cached_property
    def weights(self) -> np.ndarray:
        return self.draws.mean(axis=0)

    def matrix(self, by_edge: np.ndarray) -> np.ndarray:
        count = len(self.nodes)
        first, second = np.triu_indices(count, 1)
        matrix = np.zeros((*by_edge.shape[:-1], count, count))
        matrix[..., first, second] = matrix[..., second, first] = by_edge
        return matrix

    def classes(self, threshold: float) -> np.ndarray:
        """An edge that the prior fixes has no Bayes factor, and is where the prior put it."""
        if check_positive("threshold", threshold) <= 1:
            raise ValueError(f"`threshold` is a Bayes factor above 1, such as 10, not {threshold}.")
        log_bf, prior = self.table["log_bf"].to_numpy(), self.table["prior"].to_numpy()
        present = (log_bf >= np.log(threshold)) | (prior == 1)
        absent = (log_bf <= -np.log(threshold)) | (prior == 0)
        return np.select([present, absent], ["present", "absent"], "undecided")

    def positions(self) -> np.ndarray:
        return lay_out(self.matrix(self.weights), self.nodes)


def adjacency(fit: Fit, what: str = "pip") -> pd.DataFrame:
    """A network's edges as a symmetric node-by-node table.

    Parameters
    ----------
    fit
        Of a model from `models.network`.
    what : {"pip", "log_bf", "bf", "mean", "sd", "weight"}
        A column of `summary`, whose ``note`` says where a Bayes factor is only a bound.
        ``"weight"`` is ``"mean"`` in an ordinal network, and the mean partial correlation in a
        Gaussian one. The diagonal is 0; for ``"log_bf"`` too, so that sums and plots work.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> moms.adjacency(fit, "weight").loc["BP"].round(1).tolist()
    [0.3, 0.4, 0.0]
    """
    check_choice("what", what, ("pip", "log_bf", "bf", "mean", "sd", "weight"))
    network = Network(fit)
    values = network.weights if what == "weight" else network.table[what].to_numpy(float)
    return pd.DataFrame(network.matrix(values), network.nodes, network.nodes)


def to_networkx(fit: Fit, *, min_pip: float = 0.5, threshold: float = 10.0) -> Any:
    """A network as a `networkx.Graph`. By default it is the median probability graph.

    Parameters
    ----------
    fit
        Of a model from `models.network`.
    min_pip : float
        The inclusion probability from which an edge is kept. 0 keeps every pair.
    threshold : float
        The Bayes factor, for or against, from which an edge is present or absent.

    Returns
    -------
    networkx.Graph
        Each node has its ``pos`` in `plot_network`. Each edge has ``weight`` as in `adjacency`,
        ``distance`` (1 / abs(weight), for paths), ``pip``, ``log_bf`` and ``evidence``, which is
        ``"present"``, ``"undecided"`` or ``"absent"``.
    """
    import networkx as nx

    if isinstance(min_pip, bool) or not isinstance(min_pip, int | float) or not 0 <= min_pip <= 1:
        raise ValueError(f"`min_pip` must lie from 0 to 1, not {min_pip!r}.")
    network, graph = Network(fit), nx.Graph()
    for node, position in zip(network.nodes, network.positions().tolist()):
        graph.add_node(node, pos=tuple(position))
    with np.errstate(divide="ignore"):
        table = pd.DataFrame({"weight": network.weights, "distance": 1 / abs(network.weights)})
    table[["pip", "log_bf"]] = network.table[["pip", "log_bf"]].to_numpy()
    table["evidence"] = network.classes(threshold)
    rows = zip(network.pairs, table.to_dict("records"))
    graph.add_edges_from((*pair, row) for pair, row in rows if row["pip"] >= min_pip)
    return graph
