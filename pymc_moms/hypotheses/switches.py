"""Contrasts that are 0 just where their terms are out, and so have inclusion Bayes factors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from pymc_moms.comparisons.model_sets import inclusion_bayes_factor
from pymc_moms.evidence.estimates import Estimate, with_error
from pymc_moms.evidence.store import read_flags
from pymc_moms.fit.variables import read_selections
from pymc_moms.hypotheses.parameters import Parameters
from pymc_moms.hypotheses.regions import ANY, NONZERO, ZERO, Contrasts, Region, product
from pymc_moms.linear.factorial.stored import read_sums
from pymc_moms.results.inclusion import flag_warnings

Term = tuple[str, int]
"""A selectable variable, and the number of one of its terms."""


class Switches:
    """For each contrast, the terms that it is made of, if it is made of nothing else."""

    def __init__(self, parameters: Parameters, contrasts: Contrasts) -> None:
        self._parameters, self._matrix = parameters, contrasts.matrix
        self._known: dict[tuple[frozenset[Term], bool], list[Estimate] | None] = {}
        self._terms: list[set[Term]] = [set() for _ in contrasts.matrix]
        self._width: dict[Term, int] = {}
        """The number of free coefficients of each of those terms."""
        is_mixed = contrasts.constant != 0
        for name in contrasts.names:
            positions, weights = contrasts.columns(name)
            if (variable := parameters.selections.get(name)) is None:
                is_mixed |= weights.any(axis=1)
                continue
            term, width = variable.space.term[positions], variable.space.width
            if variable.is_anova and variable.method:  # Its effects may sum to 0 in every model.
                if (sums := read_sums(variable)) is None:
                    is_mixed |= np.count_nonzero(weights, axis=1) > 1
                else:
                    weights, term = product(weights, sums.basis[positions]), sums.design.term
                    width = np.bincount(term[term >= 0])
            for terms, row in zip(self._terms, weights):
                terms |= {(name, t) for t in term[row != 0].tolist()}
            self._width |= {(name, t): width[t] for t in term[weights.any(axis=0)].tolist()}
        self._terms = [set() if mixed else each for mixed, each in zip(is_mixed, self._terms)]
        self.whole_terms = [
            row
            for row, terms in enumerate(self._terms)
            if [self._width[term] for term in terms] == [1]
        ]
        """The rows that are one term, and all of it."""

    def say_more_than_written(self, rows: np.ndarray) -> bool:
        """Whether the flagged rows could be 0 although their terms are not, as a − b can."""
        chosen = [row for row in np.flatnonzero(rows) if self._terms[row]]
        free = sum(self._width[term] for term in set().union(*(self._terms[r] for r in chosen)))
        return bool(chosen) and np.linalg.matrix_rank(self._matrix[chosen]) < free

    def doubts(self) -> list[str]:
        """The warnings that the fit keeps about the terms of any contrast."""
        fit, selections = self._parameters.fit, self._parameters.selections
        flags = {k: read_flags(fit, k, len(each.terms)) for k, each in selections.items()}
        labels = [selections[name].terms[t] for name, t in self._width]
        return flag_warnings(labels, [flags[name][t] for name, t in self._width])

    def are_parallel(self, dense: Sequence[tuple[int, ...]]) -> bool:
        """Whether some sets of rows differ only in their constants and signs."""
        return all(
            np.array_equal(self._matrix[list(each)], self._matrix[list(dense[0])]) for each in dense
        )

    def log_odds(self, region: Region) -> list[Estimate] | None:
        """A region's prior and posterior log odds, if it says that terms are all out or all in."""
        rows = np.flatnonzero(region.signs != ANY)
        signs, sets = set(region.signs[rows].tolist()), [self._terms[row] for row in rows]
        if not all(sets) or signs not in ({ZERO}, {NONZERO}):
            return None
        terms, all_in = frozenset().union(*sets), signs == {NONZERO}
        if all_in and len(rows) > 1 and any(len(each) > 1 for each in sets):
            return None
        is_any = not all_in or len(rows) == 1
        if (terms, is_any) not in self._known:
            self._known[terms, is_any] = self._inclusion(terms, is_any)
        found = self._known[terms, is_any]
        return found if all_in or found is None else [-each for each in found]

    def _inclusion(self, terms: frozenset[Term], is_any: bool) -> list[Estimate] | None:
        """The prior and posterior log odds that any or all of some terms are in, if known."""
        fit, names = self._parameters.fit, sorted({name for name, _ in terms})
        variables = {each.name: each for each in read_selections(fit, names)}
        if len(terms) > 1 and not all(each.record.joint for each in variables.values()):
            return None
        labels = [variables[name].terms[t] for name, t in sorted(terms)]
        found = inclusion_bayes_factor(
            fit, labels, which="any" if is_any else "all", var_names=names
        )
        if not (0 < found["prior"] < 1 and math.isfinite(found["log_bf_mcse"] + found["log_bf"])):
            return None
        prior = Estimate(float(logit(found["prior"])))
        return [prior, prior + with_error(found["log_bf"], found["log_bf_mcse"])]
