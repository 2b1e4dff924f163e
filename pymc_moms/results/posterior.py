"""The posterior distribution over models, across all the selectable variables of a fit."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.evidence import counts, store
from pymc_moms.evidence.question import Event
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.record import refuse_test
from pymc_moms.fit.variables import Names, in_choice_order, read_selections, read_variables
from pymc_moms.results import inclusion
from pymc_moms.space.arguments import TermFinder


class ModelPosterior:
    """The posterior over models, as weighted rows of flags that say which terms are in.

    The rows are a sampler's draws, with equal weights, or the models that an enumeration stored.
    `Subspaces` variables are summed over, unless `subspaces` is true. Each of their subspaces is
    then one more term, after those that are in or out.
    """

    def __init__(self, fit: Fit, var_names: Names = None, *, subspaces: bool = False) -> None:
        refuse_test(fit, "set of models")
        found = in_choice_order((read_variables if subspaces else read_selections)(fit, var_names))
        self.fit, self.exact = fit, found[0].exact
        self.terms = [term for each in found for term in each.terms]
        edges = np.cumsum([0, *(len(each.terms) for each in found)]).tolist()
        self.columns = {each: slice(a, b) for each, a, b in zip(found, edges, edges[1:])}
        """Where each variable's terms are among `terms`."""
        self.selections = [each for each in found if isinstance(each, TermSelection)]
        """The variables whose terms are in or out."""
        self.selection_terms = edges[len(self.selections)]
        """How many of `terms` are theirs."""
        self.subspace_elements = [
            range(start, start + each.terms_per_choice)
            for each in found[len(self.selections) :]
            for start in range(len(self.terms))[self.columns[each]][:: each.terms_per_choice]
        ]
        """For each element of a `Subspaces`, the terms of which a model has exactly one."""
        self.is_linear = any(each.is_linear for each in found)
        self.has_joint_prior = all(each.record.joint for each in self.selections)
        """Whether the fit knows the prior of whole models, and not only each term's."""
        self.stored = get_group(fit, "models")
        """The models that an enumeration stored, or None."""
        if self.stored is None:
            flags = np.concatenate([each.included for each in found], axis=2)
            self.chains, self.included = len(flags), flags.reshape(-1, len(self.terms))
            self.weights = np.full(len(self.included), 1 / len(self.included))
        else:
            self.included = self.stored["included"].values != 0
            self.weights = self.stored["weight"].values

    @property
    def complete(self) -> bool:
        """Whether the rows are all the models, so that sums over them are exact."""
        return self.stored is not None and len(self.weights) == int(self.exact["count"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """The inclusion probability and Bayes factor of each term, with their errors."""
        return pd.concat(map(inclusion.of_terms, self.columns)).set_axis(self.terms)

    @cached_property
    def flags(self) -> np.ndarray:
        """For each term, the code of any reason why its Bayes factor has no error bar, or 0."""
        flags = [store.read_flags(self.fit, each.name, len(each.terms)) for each in self.columns]
        return np.concatenate(flags)

    def find(self, argument: str, names: Any) -> list[int]:
        """The positions of the terms that a user named in `argument`."""
        labels = [label for each in self.columns for label in each.estimands]
        term = np.concatenate([v.term_of_estimand + at.start for v, at in self.columns.items()])
        return list(dict.fromkeys(TermFinder(self.terms, labels, term).find_all(argument, names)))

    def label(self, model: np.ndarray) -> str:
        """A model's label, such as "BMI + BP"."""
        return " + ".join(self.terms[t] for t in np.flatnonzero(model)) or "(none)"

    def require_joint_prior(self) -> None:
        if not self.has_joint_prior:
            raise ValueError(
                "This needs the prior of whole models, and with an array of random `inclusion` "
                "probabilities the fit knows only each term's own. Use `summary`."
            )

    def log_prior(self, models: np.ndarray) -> Any:
        """The log prior probability of models, given as flags by term on the last axis."""
        return sum(each.log_prior(models[..., at]) for each, at in self.columns.items())

    def log_prior_of(self, fixed: Mapping[int, int]) -> float:
        """The log prior probability that some terms are in or out, whatever the others are."""
        self.require_joint_prior()
        total = 0.0
        for each in self.selections:
            if own := _within(self.columns[each], fixed):
                total += each.space.log_mass(own) - each.space.log_total
        return total

    def as_choices(self, event: Event) -> Event:
        """An event over `terms`, restated over the choices of the whole fit, for an estimator."""
        chosen = {each.name: at for each, at in self.columns.items()}
        restated: Event = {}
        first = 0
        for each in in_choice_order(read_variables(self.fit)):
            if each.name in chosen:
                own = each.choices(_within(chosen[each.name], event))
                restated |= {first + choice: outcome for choice, outcome in own.items()}
            first += len(each.terms) // each.terms_per_choice
        return restated

    def matched_events(self) -> dict[int, list[Event]]:
        """For each term with parents or children, its models and the same models without it."""
        found = {}
        for each in self.selections:
            edge = self.columns[each].start
            for t, (parents, children) in enumerate(zip(each.space.parents, each.space.children)):
                if (parents or children) and 0 < each.prior[t] < 1:
                    context: Event = {edge + p: True for p in parents}
                    context |= {edge + c: False for c in children}
                    found[edge + t] = [context | {edge + t: inside} for inside in (True, False)]
        return found

    def probability_of(self, events: np.ndarray) -> pd.DataFrame:
        """The probability and error of events, each a column that flags the rows where it holds."""
        if self.stored is None:
            drawn, terms = (e.reshape(self.chains, -1, e.shape[1]) for e in (events, self.included))
            return counts.estimate(drawn, terms=terms)
        table = counts.exactly(self.weights @ events, self.weights @ ~events)
        if not self.complete:
            # After its best models, an enumeration stores a random sample of the rest.
            sampled = np.arange(len(self.weights)) >= int(self.stored["ranked"])
            centred = events[sampled] - events[sampled].mean(axis=0)
            deviations = self.weights[sampled, None] * centred
            table["mcse"] = np.linalg.norm(deviations, axis=0) if sampled.any() else 0.0
            unseen = np.minimum(table["pip"], table["out"]) == 0
            table.loc[unseen, "least"] = min(3 * self.weights[-1], 0.5)
        return table


def _within(columns: slice, event: Mapping[int, int]) -> dict[int, bool]:
    """The part of an event that concerns one variable, by that variable's own term numbers."""
    own = (t for t in sorted(event) if columns.start <= t < columns.stop)
    return {int(t - columns.start): bool(event[t]) for t in own}
