"""The fit of a test (docs/format.md)."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit

from pymc_moms.evidence.everyday.hypotheses import compare, hypotheses
from pymc_moms.evidence.store import write_terms
from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import SUFFIX, ExactTestRecord

CHAINS, DRAWS = 4, 1000
SHARES = (np.arange(CHAINS * DRAWS) + 0.5) / (CHAINS * DRAWS)
"""A fit's draws are the posterior's quantiles at these shares, in a fixed random order."""
_ORDER = np.random.default_rng(0).permutation(len(SHARES)).reshape(CHAINS, DRAWS)


class Posterior(NamedTuple):
    """The posterior of the effect under one hypothesis."""

    mean: float
    sd: float
    quantiles: np.ndarray
    """At `SHARES`."""


def integrate_effect(name: str, record: ExactTestRecord) -> Fit:
    """The fit of a test whose hypotheses are regions of one effect, which has this `name`."""
    found, posteriors = hypotheses(record), {}
    for label, each in found.items():
        integral, transform = each.posterior, each.effect.to_effect
        quantiles = transform(integral.quantiles(SHARES))
        posteriors[label] = Posterior(*integral.moments(transform), quantiles)
    return build_fit(name, record, compare(record, found), posteriors)


def build_fit(
    name: str, record: ExactTestRecord, log_bf: np.ndarray, posteriors: dict[str, Posterior]
) -> Fit:
    """The fit, from the Bayes factors of its comparisons and the posteriors but the point's."""
    posteriors = posteriors | {
        "point": Posterior(record.null, 0, np.full_like(SHARES, record.null))
    }
    # Each of the first two hypotheses has its share of the draws, which are spread evenly over it.
    inside, parts = round(expit(log_bf[0]) * len(SHARES)), []
    for label, count in zip(record.comparisons[0], (inside, len(SHARES) - inside)):
        shares = (np.arange(count) + 0.5) / max(count, 1)
        parts.append(np.interp(shares, SHARES, posteriors[label].quantiles))
    coords = {"chain": np.arange(CHAINS), "draw": np.arange(DRAWS)}
    draws = {name: np.concatenate(parts)[_ORDER], f"{name}_included": np.int8(inside > _ORDER)}
    mean, sd, quantiles = map(np.array, zip(*posteriors.values()))
    exact = {"mean": ("hypothesis", mean), "sd": ("hypothesis", sd)}
    exact["quantiles"] = ("hypothesis", "share"), quantiles  # type: ignore[assignment]
    groups = {
        "posterior": xr.Dataset(
            {key: (tuple(coords), each) for key, each in draws.items()},
            coords,
            {"inference_library": "pymc_moms"},
        ),
        "constant_data": xr.Dataset({name + SUFFIX: (f"{name}{SUFFIX}_code", record.to_codes())}),
        "enumeration": xr.Dataset(exact, {"hypothesis": list(posteriors), "share": SHARES}),
    }
    fit = make_fit(groups)
    write_terms(fit, name, log_bf, np.zeros(len(log_bf)))
    return fit
