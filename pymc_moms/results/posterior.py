"""The posterior over whole models, across all the selectable variables of a fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.evidence.events import Event
from pymc_moms.fit import bayes_factors
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.variables import Selection, Variable, read_selections, read_variables
from pymc_moms.results import inclusion
from pymc_moms.results.tables.summary import rows_of
from pymc_moms.space.arguments import TermFinder


class Posterior:
    """Weighted models: a sampler's draws, or the models that an enumeration stored.

    Attributes
    ----------
    included
        A row for each model and a column for each of `terms`.
    subspaces
        If they were asked for, the `Subspaces` variables. Each of their subspaces is then one more
        of the `terms`, after those of `variables`.
    elements
        For each element of those, the columns of its subspaces. A model has exactly one of them.
    stored
        The enumeration's ``models`` group, or None.
    """

    def __init__(self, fit: Fit, var_names: Any = None, *, subspaces: bool = False) -> None:
        found = (read_variables if subspaces else read_selections)(fit, var_names)
        self.variables = [each for each in found if isinstance(each, Selection)]
        self.subspaces = [each for each in found if not isinstance(each, Selection)]
        self.fit, self.terms = fit, [term for each in self.variables for term in each.terms]
        self.edges = np.cumsum([0, *(len(each.terms) for each in self.variables)])
        self.stored, self.exact = get_group(fit, "models"), found[0].exact
        self.elements: list[range] = []
        if self.stored is None:
            parts = [each.included for each in self.variables]
            flags = np.concatenate([*parts, *map(self._add_subspaces, self.subspaces)], axis=2)
            self.chains, self.included = len(flags), flags.reshape(-1, len(self.terms))
            self.weights = np.full(len(self.included), 1 / len(self.included))
        else:
            self.included, self.weights = (
                self.stored["included"].values != 0,
                self.stored["weight"].values,
            )

    def _add_subspaces(self, variable: Variable) -> np.ndarray:
        inside, labels, count = variable.included, variable.terms, variable.terms_per_choice
        starts = range(len(self.terms), len(self.terms) + len(labels), count)
        self.elements += [range(start, start + count) for start in starts]
        self.terms += labels
        return inside

    @property
    def is_linear(self) -> bool:
        """Whether the fit holds all that its models' exact evidence needs."""
        return any(each.is_linear for each in self.variables)

    @property
    def complete(self) -> bool:
        """Whether sums over `included` are exact."""
        return self.stored is not None and len(self.weights) == int(self.exact["count"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """The inclusion of each term, with its error."""
        tables = [*map(inclusion.of_terms, self.variables)]
        tables += [rows_of(each, by_term=True) for each in self.subspaces]
        return pd.concat(tables).set_axis(self.terms)

    @cached_property
    def doubts(self) -> np.ndarray:
        """For each column, what `evidence.storage` holds against it."""
        found = (*self.variables, *self.subspaces)
        return np.concatenate(
            [bayes_factors.read_doubts(self.fit, v.name, len(v.terms)) for v in found]
        )

    def find(self, argument: str, names: Any) -> list[int]:
        labels = [label for each in self.variables for label in each.labels]
        labels += self.terms[self.edges[-1] :]
        owners = [each.space.term + edge for each, edge in zip(self.variables, self.edges)]
        term = np.concatenate([*owners, np.arange(self.edges[-1], len(self.terms))])
        return list(dict.fromkeys(TermFinder(self.terms, labels, term).find_all(argument, names)))

    def name(self, model: np.ndarray) -> str:
        return " + ".join(self.terms[t] for t in np.flatnonzero(model)) or "(none)"

    @property
    def has_joint_prior(self) -> bool:
        return all(each.record.joint for each in self.variables)

    def require_joint_prior(self) -> None:
        if not self.has_joint_prior:
            raise ValueError(
                "This needs the prior of whole models, and with an array of random `inclusion` "
                "probabilities the fit knows only each term's own. Use `summary`."
            )

    def log_prior(self, models: np.ndarray) -> Any:
        """An element none of whose subspaces is flagged may lie in any."""
        parts = zip(self.variables, self.edges, self.edges[1:])
        shares = [p for v in self.subspaces for p in v.prior]
        return models[..., self.edges[-1] :] @ np.log(shares) + sum(
            each.space.log_weight(models[..., a:b]) - each.space.log_total for each, a, b in parts
        )

    def states(self, event: Event) -> Event:
        """An event over these columns, numbered as `Event` is for the whole fit."""
        whole = Posterior(self.fit, subspaces=bool(self.subspaces))
        starts = dict(zip((each.name for each in whole.variables), whole.edges.tolist()))
        first = int(whole.edges[-1])
        for each in whole.subspaces:
            starts[each.name], first = first, first + len(each.elements)
        terms = [starts[each.name] + t for each in self.variables for t in range(len(each.terms))]
        units = [
            starts[each.name] + e for each in self.subspaces for e in range(len(each.elements))
        ]
        found: Event = {terms[t]: bool(event[t]) for t in sorted(event) if t < len(terms)}
        for unit, columns in zip(units, self.elements):
            if named := [k for k, column in enumerate(columns) if event.get(column)]:
                found[unit] = named[0]
        return found

    def log_prior_of(self, fixed: Mapping[int, int]) -> float:
        """The log prior probability that some terms are in or out."""
        self.require_joint_prior()
        total = 0.0
        for each, a, b in zip(self.variables, self.edges, self.edges[1:]):
            own = {int(t - a): bool(inside) for t, inside in fixed.items() if a <= t < b}
            total += each.space.log_mass(own) - each.space.log_total if own else 0.0
        return total

    def matched_events(self) -> dict[int, list[Event]]:
        """For each linked term, the models with it and the same models without it."""
        found = {}
        for each, edge in zip(self.variables, self.edges.tolist()):
            for t, (parents, children) in enumerate(zip(each.space.parents, each.space.children)):
                if (parents or children) and 0 < each.prior[t] < 1:
                    context: Event = {edge + p: True for p in parents}
                    context |= {edge + c: False for c in children}
                    found[edge + t] = [context | {edge + t: inside} for inside in (True, False)]
        return found

    def chance(self, events: np.ndarray) -> pd.DataFrame:
        """`inclusion.estimate` for events, given as a column of flags for each."""
        if self.stored is None:
            drawn, terms = (e.reshape(self.chains, -1, e.shape[1]) for e in (events, self.included))
            return inclusion.estimate(drawn, terms=terms)
        table = inclusion.exactly(self.weights @ events, self.weights @ ~events)
        if not self.complete:
            sampled = np.arange(len(self.weights)) >= int(self.stored["ranked"])
            deviations = self.weights[sampled, None] * (
                events[sampled] - events[sampled].mean(axis=0)
            )
            table["mcse"] = np.linalg.norm(deviations, axis=0) if sampled.any() else 0.0
            unseen = np.minimum(table["pip"], table["out"]) == 0
            table.loc[unseen, "least"] = min(3 * self.weights[-1], 0.5)
        return table
