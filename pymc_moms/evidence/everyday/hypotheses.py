"""The hypotheses of a test, each a region of the effect, and the Bayes factors between them."""

from functools import cached_property

import numpy as np

from pymc_moms.evidence.everyday import tables
from pymc_moms.evidence.everyday.effects import EFFECTS, Effect
from pymc_moms.fit.record import ExactTestRecord
from pymc_moms.numerics.quadrature import Integral, integrate

Region = list[tuple[float, float]]
EXTREME_SCALE = 1e6
"""A prior's scale must lie between this and its inverse."""


class Hypothesis:
    """The effect's prior, cut down to a region of its unbounded variable."""

    def __init__(self, effect: Effect, region: Region) -> None:
        self.effect, self.region = effect, region
        ends = {end for each in region for end in each if np.isfinite(end)} - {0.0}
        self._features = [(0.0, effect.scale), *((end, abs(end)) for end in sorted(ends))]

    @cached_property
    def posterior(self) -> Integral:
        """The integral of the likelihood ratio times the prior."""
        effect = self.effect
        if any(effect.diverges_at() in each for each in self.region):
            raise ValueError(
                f"The correlation is exactly ±1, in so many pairs that at `scale` "
                f"{effect.scale:.3g} the Bayes factor is infinite. Check whether `x` and `y` are "
                "the same variable, or one was computed from the other."
            )
        features = [*self._features, effect.peak()]
        with np.errstate(over="ignore"):  # Far out, the log likelihood may be −∞.
            return integrate(
                lambda x: effect.log_likelihood(x) + effect.log_prior(x), self.region, features
            )

    @cached_property
    def log_bf(self) -> float:
        """The log Bayes factor against the point null."""
        prior = integrate(self.effect.log_prior, self.region, self._features)
        return self.posterior.log_mass - prior.log_mass


def hypotheses(record: ExactTestRecord, width: float = 1.0) -> dict[str, Hypothesis]:
    """The "alternative"; and with an interval the "null", and the "unrestricted" prior too."""
    effect = EFFECTS[record.test](widened(record, width), **record.statistics)
    lower, upper = (0.0, 0.0) if record.ends is None else effect.from_effect(np.array(record.ends))
    sides = {"less": (-np.inf, lower), "greater": (upper, np.inf)}
    chosen = sides.values() if record.alternative == "two-sided" else [sides[record.alternative]]
    regions = {"alternative": [(start, end) for start, end in chosen if start < end]}
    if record.ends is not None:
        regions |= {"null": [(lower, upper)], "unrestricted": [(-np.inf, np.inf)]}
    return {name: Hypothesis(effect, region) for name, region in regions.items()}


def compare(record: ExactTestRecord, found: dict[str, Hypothesis]) -> np.ndarray:
    """The log Bayes factor of each of the record's comparisons."""
    log_bf = {name: found[name].log_bf for name, _ in record.comparisons} | {"point": 0.0}
    return np.array([log_bf[one] - log_bf[other] for one, other in record.comparisons])


def log_bayes_factors(record: ExactTestRecord, width: float = 1.0) -> np.ndarray:
    """The same for any test, with a prior that is `width` times as wide as the record's."""
    if width > widest(record):
        raise ValueError(
            f"A table's `concentration`, here {record.scale:g}, is divided by the square of the "
            f"width, and must stay 1 or more. Try widths up to {widest(record):.3g}."
        )
    if not 1 / EXTREME_SCALE <= widened(record, width) <= EXTREME_SCALE:
        raise ValueError(
            f"The prior's parameter would be beyond {EXTREME_SCALE:g}, or its inverse."
        )
    if record.test != "contingency":
        return compare(record, hypotheses(record, width))
    counts, fixed = np.array(record.statistics["table"], float), record.statistics["fixed"]
    return np.array([tables.log_bayes_factor(counts, fixed, widened(record, width))])


def widened(record: ExactTestRecord, width: float) -> float:
    """The scale or concentration of a prior that is `width` times as wide as the record's."""
    return record.scale / width / width if record.test == "contingency" else record.scale * width


def widest(record: ExactTestRecord) -> float:
    """The largest factor by which the record's prior can be widened."""
    return np.sqrt(record.scale) if record.test == "contingency" else np.inf
