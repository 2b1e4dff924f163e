"""The t test with a Cauchy prior on the standardized effect (Rouder et al., 2009)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_moms.common.checks import as_list, listing
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import ExactTestRecord, ModelDescription
from pymc_moms.fit.slabs import describe_family
from pymc_moms.stats.arguments import read_count, read_hypotheses, read_number, read_scale
from pymc_moms.stats.output import integrate_effect
from pymc_moms.stats.samples import read_sample

MEDIUM = np.sqrt(2) / 2
LARGEST_T = 1e100


def ttest(
    x: Any = None,
    y: Any = None,
    *,
    paired: bool = False,
    mu: float = 0,
    alternative: str = "two-sided",
    interval: Sequence[float] | None = None,
    scale: float | str = "medium",
    missing: str = "raise",
    t: float | None = None,
    n: int | Sequence[int] | None = None,
    mean: float | Sequence[float] | None = None,
    sd: float | Sequence[float] | None = None,
) -> Fit:
    """Compute the exact Bayes factor of a one-sample, paired or two-sample t test.

    The effect ``delta`` is the mean of `x`, less that of any `y` and less `mu`, in units of the SD.
    Two samples share one SD, and pairs have that of their differences. The effect has a Cauchy
    prior (Rouder et al., 2009). Give the data; or `t` and `n`; or `mean`, `sd` and `n`.

    Parameters
    ----------
    x : array or Series, optional
        The sample, or the first of two.
    y : array or Series, optional
        The second sample.
    paired : bool, default False
        Whether `x` and `y` are pairs, matched by position.
    mu : float, default 0
        The mean, or the difference of the means, under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The side of the null hypothesis on which the effect lies under the alternative.
    interval : (float, float), optional
        A null hypothesis in place of 0: that the standardized effect lies between these ends, of
        which one may be infinite.
    scale : float or {"medium", "wide", "ultrawide"}, default "medium"
        The scale of the Cauchy prior. The names stand for √2/2, 1 and √2.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse missing values, or to leave them or their pairs out with a warning.
    t : float, optional
        The t statistic, in place of the data. For two samples it is Student's, and not Welch's.
    n : int or (int, int), optional
        Without the data: the number of values or pairs, or the sizes of two samples.
    mean : float or (float, float), optional
        In place of the data: the mean of each sample, or of the pairs' differences.
    sd : float or (float, float), optional
        With `mean`: the SDs, with the divisor n − 1.

    Returns
    -------
    InferenceData or DataTree
        A fit. The first row of its `summary` compares the alternative with the null hypothesis.
        With an `interval`, two more compare each of those with the point 0.

    Examples
    --------
    >>> gain = [1.2, 2.4, 1.3, 1.3, 0.0, 1.0, 1.8, 0.8, 4.6, 1.4]
    >>> moms.summary(moms.stats.ttest(gain))["bf"].round(2).tolist()
    [17.26]
    >>> fit = moms.stats.ttest(t=2.1, n=(30, 32), alternative="greater")
    """
    hypotheses, scale = (
        read_hypotheses(alternative, interval),
        read_scale(scale, (MEDIUM, 1, 2**0.5)),
    )
    mu, summaries = read_number("mu", mu), {"t": t, "n": n, "mean": mean, "sd": sd}
    given = [name for name, value in ({"x": x, "y": y} | summaries).items() if value is not None]
    if given in (["x"], ["x", "y"]):
        data = _from_samples(x, y, paired, mu, missing)
    elif given in (["t", "n"], ["n", "mean", "sd"]):
        data = _from_summaries(t, n, mean, sd, paired, mu)
    else:
        raise TypeError(
            "Give `x`, with or without `y`; or `t` and `n`; or `mean`, `sd` and `n`. The call has "
            f"{listing(given) or 'none of them'}."
        )
    if not abs(data.t) <= LARGEST_T:
        raise ValueError(f"`t` is {data.t:g}, and the limit is ±{LARGEST_T:g}.")

    sizes, df = data.sizes, sum(data.sizes) - len(data.sizes)
    kind = "paired" if paired else ("one-sample", "two-sample")[len(sizes) - 1]
    counts = " and ".join(f"{size:,}" for size in sizes) + (" pairs" if paired else " values")
    difference = "difference" if paired or len(sizes) == 2 else "mean"
    record = ExactTestRecord(
        test="t",
        statistics={"t": data.t, "n": _effective_size(sizes), "df": df},
        scale=scale,
        effect=f"the standardized {difference}" + f" from {mu:g}" * bool(mu),
        fitted=ModelDescription(
            model=f"{kind} t test{' with equal variances' * (len(sizes) == 2)}"
            f"{data.names and ' of '}{data.names} ({counts}, t({df}) = {data.t:.2f})",
            dropped={"missing values": data.dropped},
            slab=f"The effect had {describe_family('cauchy', [0, scale])}, as in Rouder et al. "
            "(2009)",
        ),
        **hypotheses,
    )
    return integrate_effect("delta", record)


class _Data(NamedTuple):
    t: float
    sizes: list[int]
    names: str = ""
    dropped: int = 0


def _from_samples(x: Any, y: Any, paired: bool, mu: float, missing: str) -> _Data:
    if paired and y is None:
        raise TypeError("`paired` needs `y`. If `x` holds the differences, leave `paired` out.")
    if paired or y is None:
        samples = [read_sample(missing, True, x=x, y=y) if paired else read_sample(missing, x=x)]
        samples[0].require_spread()
    else:
        samples = [read_sample(missing, x=x), read_sample(missing, y=y)]
    sizes, names = [each.size for each in samples], [each.names[0] for each in samples]
    if names[1:] == names[:1]:  # One column of a long table, in two groups.
        names = names[:1]
    _check_sizes(sizes, "`x` and `y` have")
    if not any(each.sd[0] for each in samples):
        raise ValueError(
            f"Column {listing(names)} is constant within both samples, `x` and `y`. The test needs "
            "values that vary."
        )
    t = _statistic([each.mean[0] for each in samples], [each.sd[0] for each in samples], sizes, mu)
    return _Data(t, sizes, " against ".join(names), sum(each.dropped for each in samples))


def _from_summaries(t: Any, n: Any, mean: Any, sd: Any, paired: bool, mu: float) -> _Data:
    if len(counts := as_list(n)) not in ((1,) if paired else (1, 2)):
        raise ValueError(
            f"`n` must be one number, or for two samples that are not `paired` two, not {n!r}. Of "
            "pairs, give the statistics of their differences."
        )
    sizes = [read_count("n", each, 3 - len(counts)) for each in counts]
    _check_sizes(sizes, "`n` gives")
    if t is not None:
        if mu:
            raise ValueError("`mu` is already part of `t`. Leave it out.")
        return _Data(read_number("t", t), sizes)
    means = [read_number("mean", each) for each in as_list(mean)]
    sds = [read_number("sd", each) for each in as_list(sd)]
    if not len(means) == len(sds) == len(sizes):
        raise ValueError(
            f"`mean`, `sd` and `n` have {len(means)}, {len(sds)} and {len(sizes)} values. Give "
            "each one value for each sample."
        )
    if min(sds) < 0 or not any(each and size > 1 for each, size in zip(sds, sizes)):
        raise ValueError(f"`sd` must be positive, not {sd!r}.")
    return _Data(_statistic(means, sds, sizes, mu), sizes)


def _check_sizes(sizes: list[int], subject: str) -> None:
    if sum(sizes) <= len(sizes):
        raise ValueError(f"{subject} one value each, and the SD needs at least one more.")


def _effective_size(sizes: list[int]) -> float:
    return sizes[0] if len(sizes) == 1 else sizes[0] * sizes[1] / sum(sizes)


def _statistic(means: list[float], sds: list[float], sizes: list[int], mu: float) -> float:
    """Student's t, with the pooled SD."""
    df = np.array(sizes) - 1
    pooled = np.hypot.reduce(np.sqrt(df / df.sum()) * sds)
    return float((means[0] - sum(means[1:]) - mu) / pooled * np.sqrt(_effective_size(sizes)))


def log_bayes_factor(t: float, n: float, df: float, scale: float = MEDIUM) -> float:
    """The log Bayes factor of a two-sided t test against the point null, without a fit.

    `n` is the effective sample size: n₁n₂ / (n₁ + n₂) for two samples. The Cauchy prior is a
    Normal one whose variance g is InverseGamma(1/2, `scale`² / 2). The integrand is smooth in
    log g and its peak is never narrow, so the trapezoid rule is exact to rounding.
    """
    step, log_rate = 0.125, 2 * np.log(scale) - np.log(2)
    log_ratio = 2 * np.log(abs(t)) - np.log(df) if t else -np.inf  # Of t² to df.
    last = max(log_rate, max(log_ratio + np.log(df), 0) - np.log(n)) + 40
    log_g = log_rate - 6 + step * np.arange((last - log_rate + 6) / step)
    log_spread = np.logaddexp(0, np.log(n) + log_g)
    fit = np.logaddexp(0, log_ratio) - np.logaddexp(0, log_ratio - log_spread)
    prior = 0.5 * (log_rate - log_g - np.log(np.pi)) - np.exp(log_rate - log_g)
    return float(logsumexp(prior - 0.5 * log_spread + 0.5 * (df + 1) * fit) + np.log(step))
