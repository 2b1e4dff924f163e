"""The fit's ``marginal_likelihood`` group: the estimate, and what it may be compared with."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_moms.fit.groups import Fit, get_group, set_group
from pymc_moms.fit.record import decode, encode, refuse_test

GROUP = "marginal_likelihood"
ROLES = ("likelihood", "prior")
"""What a Potential may be declared to be part of."""
SINGLE, DOUBLE = 2.0**-22, 1e-11
"""The relative rounding error allowed in data of single and of double precision."""


@dataclass(frozen=True)
class ObservedData:
    """A few statistics that tell data sets apart, whatever the order of the observations."""

    count: int
    mean: float
    sd: float
    """With `count` as the divisor."""
    shape: list[float]
    """Means of the sorted values times cosines of their ranks. Like the mean and the SD, these move
    no further than the values do, so rounding cannot pass for a change of data."""
    precision: float
    discrete: int
    """The number of observations whose likelihood is a mass, and not a density."""

    def matches(self, other: Self) -> bool:
        """Whether two data sets agree, up to rounding."""
        allowed = max(self.precision, other.precision) * np.hypot(self.mean, self.sd)
        ours, theirs = (np.r_[each.mean, each.sd, each.shape] for each in (self, other))
        return bool(self.count == other.count and np.abs(ours - theirs).max() <= allowed)


def describe_data(arrays: Iterable[Any]) -> ObservedData | None:
    """Describe the pooled values of a model's observed variables; None if there are none.

    NaN and masked entries are not observations. Integer and boolean arrays count as discrete.
    """
    parts = [np.ma.asarray(each).compressed() for each in arrays]
    values = np.sort(np.concatenate([np.empty(0), *parts], dtype=float))
    values = values[np.isfinite(values)]
    if not (count := len(values)):
        return None
    angles = np.pi * (np.arange(count) + 0.5) / count
    return ObservedData(
        count=count,
        mean=float(values.mean()),
        sd=float(values.std()),
        shape=[float(np.mean(values * np.cos(k * angles))) for k in (1, 2, 3)],
        precision=SINGLE if _rounded_to_single(values) else DOUBLE,
        discrete=sum(each.size for each in parts if each.dtype.kind in "biu"),
    )


def _rounded_to_single(values: np.ndarray) -> bool:
    """Whether the values seem to have been float32. The dtype cannot say, as PyMC converts it."""
    digits = np.ldexp(np.frexp(values)[0], 24)
    exact = np.all(values == np.round(values)) and np.abs(values).max() < 2**23
    return bool(np.all(digits == np.round(digits)) and not exact)


@dataclass(frozen=True)
class MarginalLikelihood:
    """A model's log marginal likelihood, its Monte Carlo error, and what it rests on."""

    log_ml: float
    log_ml_mcse: float
    data: ObservedData | None = None
    """None if the model has no observed variable."""
    improper: dict[str, str] = field(default_factory=dict)
    """Each improper prior by its variable: "flat" or "half-flat", and a size, as in "flat[3]"."""
    potentials: dict[str, str] = field(default_factory=dict)
    """What each Potential was declared to be part of: "likelihood" or "prior"."""
    doubts: list[str] = field(default_factory=list)
    """What was wrong with the draws, each as a clause."""

    def cautions(self, tolerance: float) -> list[str]:
        """The warnings for whoever reads this result, however long after it was computed."""
        found = [f"Take care with this marginal likelihood: {each}." for each in self.doubts]
        if self.log_ml_mcse > 1.2 * tolerance:
            found.append(
                f"The marginal likelihood's error, {self.log_ml_mcse:.2g}, is still above "
                "`tolerance`. For a smaller one, fit longer chains; or, if the fit no longer has "
                "its model, pass the `model` to `marginal_likelihood`."
            )
        return found


def write_marginal(fit: Fit, record: MarginalLikelihood) -> None:
    """Keep a marginal likelihood in the fit, in place of any other."""
    details = asdict(record)
    numbers = {name: float(details.pop(name)) for name in ("log_ml", "log_ml_mcse")}
    group = xr.Dataset({**numbers, "record": ("record_code", encode(details))})
    if (old := get_group(fit, GROUP)) is not None:
        group.encoding = old.encoding
    set_group(fit, GROUP, group)


def read_marginal(fit: Fit) -> MarginalLikelihood | None:
    """The marginal likelihood that the fit keeps, if any. That of a test in `stats` is refused."""
    refuse_test(fit, "marginal likelihood, only Bayes factors between its own hypotheses")
    group = get_group(fit, GROUP)
    if group is None or "record" not in group:
        return None
    details = decode(group["record"].values)
    if data := details["data"]:
        # A later release may add keys.
        data = ObservedData(
            **{f.name: data[f.name] for f in fields(ObservedData) if f.name in data}
        )
    log_ml, mcse = float(group["log_ml"]), float(group["log_ml_mcse"])
    declared = details["improper"], details["potentials"]
    return MarginalLikelihood(log_ml, mcse, data, *declared, details["doubts"])
