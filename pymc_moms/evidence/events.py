"""Sets of models that are given by deciding some terms, and the odds between two of them."""

import math
from collections.abc import Callable, Iterator

from pymc_moms.evidence.estimates import Estimate, log_sum

Event = dict[int, int]
"""Whether each of some terms is in, and which subspace holds each of some elements.

Terms are numbered through all the variables of a fit, and the elements of its `Subspaces` follow.
"""

Estimator = Callable[[Event, Event | None], Estimate]
"""The log posterior odds of one event against another, or against its own complement."""


def complement(event: Event) -> Iterator[Event]:
    """Disjoint events that make up all the other models. The event must be of terms alone."""
    decided: Event = {}
    for term, inside in event.items():
        yield decided | {term: not inside}
        decided[term] = inside


def log_odds(
    log_probability: Callable[[Event], Estimate], one: Event, other: Event | None
) -> Estimate:
    """An `Estimator`, made of a function that gives the log probability of any event."""
    first = log_probability(one)
    if other is not None:
        return first - log_probability(other)
    if not first.trusted:
        return first
    if first.value < math.log(0.7):
        return first.through(
            first.value - math.log1p(-math.exp(first.value)), -1 / math.expm1(first.value)
        )
    return first - log_sum([log_probability(each) for each in complement(one)])
