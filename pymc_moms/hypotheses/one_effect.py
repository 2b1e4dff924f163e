"""The prior and the posterior of the effect in a test of `stats`, by quadrature.

They are those of the first row of the test's summary: half of the prior is the alternative's, and
half the null's, whether that is a point or an interval.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from pymc_moms.evidence.estimates import Estimate, LazyEstimate
from pymc_moms.evidence.estimator import Work
from pymc_moms.evidence.everyday.hypotheses import hypotheses
from pymc_moms.fit.record import ExactTestRecord
from pymc_moms.hypotheses.regions import (
    NEGATIVE,
    POSITIVE,
    Contrasts,
    Distribution,
    Region,
    RuledOut,
)
from pymc_moms.numerics.quadrature import Integral, integrate

_SHARES = (np.arange(500) + 0.5) / 500


class EffectDistribution(Distribution):
    """Contrasts of the effect alone, before the data or else `after` them."""

    def __init__(self, record: ExactTestRecord, contrasts: Contrasts, after: bool) -> None:
        found, self._after, self._contrasts = hypotheses(record), after, contrasts
        self._effect = effect = found["alternative"].effect
        self._null = contrasts.at(np.array([[record.null]]))
        self._has_point = record.ends is None
        self._parts = [found[name].region for name in record.comparisons[0] if name != "point"]
        self._log_norms = [self._integrate(each, False).log_mass for each in self._parts]
        integrals = [self._integrate(each, after) for each in self._parts]
        masses = [each.log_mass - norm for each, norm in zip(integrals, self._log_norms)]
        values = [
            contrasts.at(effect.to_effect(each.quantiles(_SHARES))[:, None]) for each in integrals
        ]
        if self._has_point:
            masses, values = [*masses, 0.0], [*values, self._null.repeat(len(_SHARES), axis=0)]
        self._log_total = float(logsumexp(masses))
        counts = np.round(len(_SHARES) * np.exp(np.array(masses) - self._log_total)).astype(int)
        spaced = (np.linspace(0, len(_SHARES) - 1, count).astype(int) for count in counts)
        self.values = np.vstack([each[rows] for each, rows in zip(values, spaced)])

    def _log_density(self, x: np.ndarray, after: bool) -> np.ndarray:
        return self._effect.log_prior(x) + (self._effect.log_likelihood(x) if after else 0.0)

    def _integrate(self, intervals: list[tuple[float, float]], after: bool) -> Integral:
        ends = {end for each in intervals for end in each if np.isfinite(end)} - {0.0}
        features = [(0.0, self._effect.scale), *((end, abs(end)) for end in sorted(ends))]
        features += [self._effect.peak()] * after
        return integrate(functools.partial(self._log_density, after=after), intervals, features)

    def _log_masses(self, region: Region) -> list[float]:
        """A region's share of each part of the prior, times the likelihood if it is `after`."""
        effect, slope, signs = self._effect, self._contrasts.matrix[:, 0], region.signs
        lowest, highest = effect.to_effect(np.array([-np.inf, np.inf]))
        roots = effect.from_effect(np.clip(-self._contrasts.constant / slope, lowest, highest))
        below, above = np.where(slope > 0, [[NEGATIVE], [POSITIVE]], [[POSITIVE], [NEGATIVE]])
        lower = roots[signs & below == 0].max(initial=-np.inf)
        upper = roots[signs & above == 0].min(initial=np.inf)
        found = [0.0] * bool(self._has_point and not region.dense and region.holds(self._null)[0])
        for intervals, log_norm in zip(self._parts, self._log_norms):
            cut = [(max(a, lower), min(b, upper)) for a, b in intervals]
            cut = [(a, b) for a, b in cut if a < b]
            if region.dense:  # Of the unbounded variable: its Jacobian cancels in a Bayes factor.
                x = roots[list(region.dense)]
                sides = sum(int(a < x[0] <= b) + int(a <= x[0] < b) for a, b in cut)
                if sides and np.isfinite(x[0]):
                    found.append(
                        self._log_density(x, self._after)[0] + np.log(sides / 2) - log_norm
                    )
            elif cut:
                found.append(self._integrate(cut, self._after).log_mass - log_norm)
        return found

    def log_measure(self, regions: Sequence[Region], work: Work) -> LazyEstimate:
        if not (masses := [mass for each in regions for mass in self._log_masses(each)]):
            raise RuledOut
        return functools.partial(Estimate, float(logsumexp(masses)) - self._log_total)
