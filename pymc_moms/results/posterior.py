"""The posterior over whole models, across all the selectable variables of a fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms._compat import Fit, get_group
from pymc_moms.evidence.events import Event
from pymc_moms.priors.arguments import TermFinder
from pymc_moms.results import inclusion
from pymc_moms.results.reading import read_selections


class Posterior:
    """Weighted models: a sampler's draws, or the models that an enumeration stored.

    Attributes
    ----------
    included
        A row for each model and a column for each term.
    stored
        The enumeration's ``models`` group, or None.
    """

    def __init__(self, fit: Fit, var_names: Any = None) -> None:
        self.fit, self.variables = fit, read_selections(fit, var_names)
        self.terms = [term for each in self.variables for term in each.terms]
        self.edges = np.cumsum([0, *(len(each.terms) for each in self.variables)])
        self.stored, self.exact = get_group(fit, "models"), self.variables[0].exact
        if self.stored is None:
            flags = np.concatenate([each.included for each in self.variables], axis=2)
            self.chains, self.included = len(flags), flags.reshape(-1, len(self.terms))
            self.weights = np.full(len(self.included), 1 / len(self.included))
        else:
            self.included, self.weights = (
                self.stored["included"].values != 0,
                self.stored["weight"].values,
            )

    @property
    def complete(self) -> bool:
        """Whether sums over `included` are exact."""
        return self.stored is not None and len(self.weights) == int(self.exact["count"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """The inclusion of each term, with its error."""
        return pd.concat(map(inclusion.of_terms, self.variables)).set_axis(self.terms)

    def find(self, argument: str, names: Any) -> list[int]:
        labels = [label for each in self.variables for label in each.labels]
        term = np.concatenate(
            [each.space.term + edge for each, edge in zip(self.variables, self.edges)]
        )
        return list(dict.fromkeys(TermFinder(self.terms, labels, term).find_all(argument, names)))

    def name(self, model: np.ndarray) -> str:
        return " + ".join(self.terms[t] for t in np.flatnonzero(model)) or "(none)"

    @property
    def has_joint_prior(self) -> bool:
        return all(each.record["joint"] for each in self.variables)

    def require_joint_prior(self) -> None:
        if not self.has_joint_prior:
            raise ValueError(
                "This needs the prior of whole models, and with an array of random `inclusion` "
                "probabilities the fit knows only each term's own. Use `summary`."
            )

    def log_prior(self, models: np.ndarray) -> Any:
        parts = zip(self.variables, self.edges, self.edges[1:])
        return sum(
            each.space.log_weight(models[..., a:b]) - each.space.log_total for each, a, b in parts
        )

    def log_prior_of(self, fixed: Mapping[int, bool]) -> float:
        """The log prior probability that some terms are in or out."""
        self.require_joint_prior()
        total = 0.0
        for each, a, b in zip(self.variables, self.edges, self.edges[1:]):
            own = {int(t - a): inside for t, inside in fixed.items() if a <= t < b}
            total += each.space.log_mass(own) - each.space.log_total if own else 0.0
        return total

    def matched_events(self) -> dict[int, list[Event]]:
        """For each linked term, the models with it and the same models without it."""
        found = {}
        for each, edge in zip(self.variables, self.edges.tolist()):
            for t, (parents, children) in enumerate(zip(each.space.parents, each.space.children)):
                if (parents or children) and 0 < each.prior[t] < 1:
                    context = {edge + p: True for p in parents}
                    context |= {edge + c: False for c in children}
                    found[edge + t] = [context | {edge + t: inside} for inside in (True, False)]
        return found

    def chance(self, events: np.ndarray) -> pd.DataFrame:
        """`inclusion.estimate` for events, given as a column of flags for each."""
        if self.stored is None:
            return inclusion.estimate(events.reshape(self.chains, -1, events.shape[1]))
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
