"""Whether marginal likelihoods may be compared: of the same data, and with no arbitrary ratio."""

from collections.abc import Hashable, Mapping

from pymc_moms.common.checks import listing, warn
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.marginal import MarginalLikelihood, ObservedData, describe_data
from pymc_moms.fit.record import read_regression

Records = Mapping[Hashable, MarginalLikelihood]
_CONDITIONS = {
    "weights": "Give every model the same `weights`, or repeat the rows in all.",
    "risk sets": "A Cox model's partial likelihood compares only with that of another Cox model "
    "that has the same times, events and strata.",
    "censoring": "Give every model the same response Surv(time, event).",
}


def observed_in(fit: Fit) -> ObservedData | None:
    """The data in a fit's ``observed_data`` group, which are known before any work is done."""
    group = get_group(fit, "observed_data")
    arrays = [] if group is None else [each.values for each in group.data_vars.values()]
    return describe_data(each for each in arrays if each.dtype.kind in "biuf")


def check_conditions(fits: Mapping[Hashable, Fit]) -> None:
    """Refuse regressions whose likelihoods are of different things, whatever their responses."""
    known = {name: (each := read_regression(fit)) and each.conditions for name, fit in fits.items()}
    for what, cure in _CONDITIONS.items():
        # A model of the user's own does not say what is censored, and is trusted.
        names = [name for name in fits if known[name] is not None or what != "censoring"]
        digests = [(known[name] or {}).get(what) for name in names]
        if others := [name for name, each in zip(names, digests) if each != digests[0]]:
            raise ValueError(
                f"The fits {names[0]!r} and {others[0]!r} differ in their {what}, so they have no "
                f"Bayes factor. {cure}"
            )


def check_data(data: Mapping[Hashable, ObservedData | None]) -> None:
    """Refuse fits that are known to be of different data."""
    known = [(name, each) for name, each in data.items() if each is not None]
    for name, theirs in known[1:]:
        first, ours = known[0]
        if ours.matches(theirs):
            continue
        problem = (
            f"The fits {first!r} and {name!r} are of different data, so they have no Bayes factor"
        )
        if ours.count != theirs.count:
            raise ValueError(
                f"{problem}: they have {ours.count:,} and {theirs.count:,} observations. Fit every "
                "model to the same rows, after dropping those that have a missing value in any "
                "model's variables, and observe the same variables in each."
            )
        raise ValueError(
            f"{problem}: both have {ours.count:,} observations, but the values differ"
            f"{_difference(ours, theirs)}. Give every model the same response on the same scale, "
            "and put any transformation into the likelihood: LogNormal on y, for example, in place "
            "of Normal on log(y)."
        )


def _difference(ours: ObservedData, theirs: ObservedData) -> str:
    """The means or SDs, if they show a difference."""
    for noun, pair in (("means", (ours.mean, theirs.mean)), ("SDs", (ours.sd, theirs.sd))):
        if f"{pair[0]:.5g}" != f"{pair[1]:.5g}":
            return f", with {noun} of {pair[0]:.5g} and {pair[1]:.5g}"
    return ""


def check_improper(records: Records) -> None:
    """Refuse improper priors, unless all the models have the same, whose constant then cancels."""
    items = list(records.items())
    for name, record in items[1:]:
        first, ours = items[0]
        if record.improper != ours.improper:
            raise ValueError(
                f"The fits {first!r} and {name!r} do not have the same improper priors, so their "
                f"Bayes factor is arbitrary: the first has {_priors(ours)}, and the second "
                f"{_priors(record)}. Give those variables proper priors, or give every model the "
                "same improper ones under the same names."
                + _LINEAR
                * any("log_sigma" in each.improper for each in (ours, record))
            )


_LINEAR = (
    " The fits of `linear` are flat in the intercept and in log sigma; `models.regression` has "
    "proper priors."
)


def _priors(record: MarginalLikelihood) -> str:
    return ", ".join(f"{name!r} ({prior})" for name, prior in record.improper.items()) or "none"


def warn_of_likelihoods(records: Records) -> None:
    """Warn where the data could not be checked, and where masses are compared with densities."""
    data = {name: each.data for name, each in records.items() if each.data is not None}
    if data and (unknown := [name for name in records if name not in data]):
        warn(
            f"There is no observed variable in {listing(unknown)}, so the data cannot be checked. "
            f"The Bayes factors hold only if they are the data of {listing(data)}, and if the "
            "likelihood's Potential keeps all its constants."
        )
    counts = {name: each.discrete for name, each in data.items()}
    if len(set(counts.values())) > 1:
        discrete = [name for name, count in counts.items() if count == max(counts.values())]
        warn(
            f"The likelihood is a probability mass in {listing(discrete)}, and a density in "
            f"{listing(name for name in counts if name not in discrete)}. These compare only as "
            "far as the density approximates the mass of a unit interval. Use discrete families "
            "for all, or continuous ones for all."
        )
