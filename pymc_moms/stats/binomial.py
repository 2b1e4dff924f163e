"""The test of a proportion, with a logistic prior on its log odds."""

from collections.abc import Sequence

from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import ExactTestRecord, ModelDescription
from pymc_moms.stats.arguments import read_count, read_hypotheses, read_number, read_scale
from pymc_moms.stats.output import integrate_effect


def proportion(
    k: int,
    n: int,
    p: float = 0.5,
    *,
    alternative: str = "two-sided",
    interval: Sequence[float] | None = None,
    scale: float | str = "medium",
) -> Fit:
    """Compute the exact Bayes factor for a chance of success other than `p`.

    The effect is the ``proportion`` itself. Its log odds have a logistic prior around those of `p`.

    Parameters
    ----------
    k : int
        The number of successes.
    n : int
        The number of trials.
    p : float, default 0.5
        The proportion under the null hypothesis.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The side of the null hypothesis on which the proportion lies under the alternative.
    interval : (float, float), optional
        A null hypothesis in place of `p`: that the proportion lies between these ends.
    scale : float or {"medium", "wide", "ultrawide"}, default "medium"
        The scale of the logistic prior. The names stand for 1/2, √2/2 and 1. At `p` = 0.5, the
        last is uniform in the proportion.

    Returns
    -------
    InferenceData or DataTree
        A fit. The first row of its `summary` compares the alternative with the null hypothesis.
        With an `interval`, two more compare each of those with the point `p`.

    Examples
    --------
    >>> moms.summary(moms.stats.proportion(682, 925, p=0.75))["bf"].round(3).tolist()
    [0.138]
    """
    k, n, p = read_count("k", k, 0), read_count("n", n, 1), read_number("p", p)
    if k > n:
        raise ValueError(f"`k` is {k:,}, which is more successes than the {n:,} trials of `n`.")
    if not 0 < p < 1:
        raise ValueError(f"`p` must lie between 0 and 1, not {p!r}.")
    scale = read_scale(scale, (0.5, 0.5**0.5, 1))
    record = ExactTestRecord(
        test="proportion",
        statistics={"k": k, "n": n, "p": p},
        scale=scale,
        effect="the proportion",
        null=p,
        fitted=ModelDescription(
            model=f"binomial test ({k:,} of {n:,} trials)",
            slab=f"The log odds had a logistic prior (scale {scale:.3g}) around those of {p:g}",
        ),
        **read_hypotheses(alternative, interval, (0, 1)),
    )
    return integrate_effect("proportion", record)
