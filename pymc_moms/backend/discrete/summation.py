"""Summing discrete unknowns out of a density, where the graph shows that this is affordable.

Elements that share an entry of some term form a *unit*, such as a site with its visits, or a row
with its missing values. Given the other unknowns the units are independent. So if all take their
k-th *state* at once, one evaluation gives each unit's weight for that state, and the density is the
sum over units of the log of their total weight.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_moms.backend.analysis.affine import trace
from pymc_moms.backend.discrete.batching import Gate, batched, without_gates
from pymc_moms.backend.discrete.dependence import dependence
from pymc_moms.backend.discrete.runs import Tables, sum_by_runs
from pymc_moms.backend.discrete.terms import Terms, Values, evaluate
from pymc_moms.priors.graphs import Graphs, Tensor

MOST_STATES, MOST_ATTEMPTS = 2**15, 5
MOST_WORK, ALWAYS_CHEAP = 32, 40_000
"""The entries that a sum may evaluate: for each that depends on its unknowns, or else in all."""

Bounds = dict[Tensor, np.ndarray]
"""By variable, the least and the greatest value of each element, as two flat rows."""


class Summation(NamedTuple):
    """Some variables, summed out."""

    tables: Tables
    """By variable, its values in each state."""
    units: dict[Tensor, np.ndarray]
    """By variable, the unit of each element."""
    terms: Graphs
    """All the density's terms, without these variables."""
    chances: Tensor
    """By state and unit, the probability given the other unknowns."""
    shape: tuple[int, int]
    work: int
    """The entries that are evaluated."""


def sum_out(terms: Graphs, bounds: Bounds, point: Values) -> Summation | None:
    """Sum out all these variables if that is affordable, or else some of the longest."""

    def attempt(variables: Graphs) -> Summation | None:
        with contextlib.suppress(Exception):  # Whatever went wrong, Gibbs updates will do.
            return _summation(terms, {v: bounds[v] for v in variables}, point)
        return None

    finite = [
        v for v, (low, high) in bounds.items() if 0 <= (high - low).max(initial=-1) < MOST_STATES
    ]
    best = attempt(finite) if finite else None
    if best is None and len(finite) > 1:
        for variable in sorted(finite, key=lambda v: -bounds[v].size)[:MOST_ATTEMPTS]:
            best = attempt([*(best.tables if best else ()), variable]) or best
    return best


def _summation(all_terms: Graphs, bounds: Bounds, point: Values) -> Summation | None:
    low, high = np.hstack(list(bounds.values()))
    variables = list(bounds)
    dependent = trace(all_terms, variables).dependent
    terms = Terms([each for each in all_terms if each in dependent], variables, point)
    links = dependence(terms, variables)
    unit, owners = _units(links)
    if (states := _states(unit, low, high)) is None:
        return None
    values, exists = states
    ends = np.cumsum([each.shape[1] for each in bounds.values()])[:-1]
    tables = {
        v: table.reshape(-1, *np.shape(point[v]))
        for v, table in zip(variables, np.split(values, ends, axis=1))
    }
    pairs = list(zip(terms.graphs, owners))
    most_work = max(MOST_WORK * int((np.concatenate(owners) >= 0).sum()), ALWAYS_CHEAP)
    kept = [each for each in all_terms if each not in dependent]
    if shared := [(term, owner < 0) for term, owner in pairs if (owner < 0).any()]:
        # Entries of no unit are set apart, but a product with a design still has all its rows.
        if len(exists) * sum(map(len, owners)) > most_work:
            return None
        kept += [terms.part(*each) for each in shared]
        pairs = [(terms.part(t, o >= 0), o[o >= 0]) for t, o in pairs if (o >= 0).any()]
        terms = Terms([term for term, _ in pairs], variables, point)
        owners = [owner for _, owner in pairs]
    if (found := _weights(terms, owners, tables, exists, most_work)) is None:
        return None
    weights, tables, work = found

    weights = pt.switch(pt.isnan(weights), -np.inf, weights)
    most = Gate(closed=True)(pt.maximum(weights.max(axis=0), np.float64(-1e300)))
    shifted = pt.exp(weights - most)
    total = shifted.sum(axis=0)
    summed = [most + pt.log(total)]
    evaluate(without_gates(summed), point)  # A state may index past the end of an array.
    units = dict(zip(variables, np.split(unit, ends)))
    shape = len(tables[variables[0]]), exists.shape[1]
    return Summation(tables, units, [*kept, *summed], shifted / total, shape, work)


def _units(links: list[sparse.csr_array]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The unit of each element; and by term that of each entry, or −1."""
    entries, elements = sparse.vstack(links, format="csr").nonzero()
    firsts = np.r_[True, entries[1:] != entries[:-1]]
    pairs = elements, elements[firsts][np.cumsum(firsts) - 1]
    graph = sparse.coo_array((np.ones(len(elements), bool), pairs), [links[0].shape[1]] * 2)
    unit = connected_components(graph, directed=False)[1].astype(int)
    owners = [np.full(each.shape[0], -1) for each in links]
    for owner, (entries, elements) in zip(owners, (each.nonzero() for each in links)):
        owner[entries] = unit[elements]
    return unit, owners


def _states(unit: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """By state, the value of each element, and whether each unit has so many states."""
    sizes = np.maximum(high - low + 1, 1)
    counts = np.exp(np.bincount(unit, np.log(sizes)).clip(max=50)).round()
    if counts.max() > MOST_STATES or counts.max() * len(unit) > MOST_WORK * max(len(unit), 2**14):
        return None
    # A state's number has a digit for each element of the unit.
    order = np.argsort(unit, kind="stable")
    place, reached = np.ones(len(unit), int), np.ones(len(counts), int)
    rank = np.arange(len(unit)) - np.searchsorted(unit[order], unit[order])
    for elements in (order[rank == k] for k in range(rank.max() + 1)):
        place[elements] = reached[unit[elements]]
        reached[unit[elements]] *= sizes[elements]
    numbers = np.arange(max(int(counts.max()), 2))[:, None]
    return low + numbers // place % sizes, numbers < counts


def _weights(
    terms: Terms, owners: list[np.ndarray], tables: Tables, exists: np.ndarray, most_work: int
) -> tuple[Tensor, Tables, int] | None:
    """The log weights by state and unit; None if that is too much work.

    Also returns the tables without the states that the data rule out, and the work.
    """
    others = trace(terms.graphs, [v for v in terms.point if v not in tables]).dependent
    parts, known, work = list(zip(terms.graphs, owners)), np.where(exists, 0.0, -np.inf), 0
    for term, owner in (part for part in parts if part[0] not in others):
        if len(exists) * len(owner) > 100 * most_work:
            return None
        graph = _by_unit(batched([term], terms, tables)[0], owner, exists.shape)
        known = known + evaluate([graph], {})[graph]
    if 1 < (possible := (known > -np.inf).any(axis=1)).sum() < len(known):
        known, tables = known[possible], {v: table[possible] for v, table in tables.items()}

    weights = pt.constant(known)
    for term, owner in (part for part in parts if part[0] in others):
        if known.shape[1] == 1 and (short := sum_by_runs(term, terms, tables)):
            weights, work = weights + short[0][:, None], work + short[1]
        elif (work := work + len(known) * len(owner)) <= most_work:
            weights += _by_unit(batched([term], terms, tables)[0], owner, known.shape)
    return (weights, tables, work) if work <= most_work else None


def _by_unit(term: Tensor, owner: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """A batched term, summed by unit."""
    flat, width = term.astype("float64").reshape((shape[0], len(owner))), len(owner) // shape[1]
    if np.array_equal(owner, np.repeat(np.arange(shape[1]), width)):
        return flat.reshape((*shape, width)).sum(axis=2) if width > 1 else flat
    return pt.inc_subtensor(pt.zeros(shape, "float64")[:, owner], flat)
