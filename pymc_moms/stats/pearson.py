"""The test of Pearson's correlation (Jeffreys, 1961; Ly, Verhagen and Wagenmakers, 2016)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_moms.common.checks import listing
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.record import ExactTestRecord, ModelDescription
from pymc_moms.stats.arguments import read_count, read_hypotheses, read_number, read_scale
from pymc_moms.stats.output import integrate_effect
from pymc_moms.stats.samples import read_sample

ROUNDING = 1e-14
"""A correlation of data that is this near to ±1 cannot be told from it."""


def correlation(
    x: Any = None,
    y: Any = None,
    *,
    alternative: str = "two-sided",
    interval: Sequence[float] | None = None,
    scale: float | str = "medium",
    missing: str = "raise",
    r: float | None = None,
    n: int | None = None,
) -> Fit:
    """Compute the exact Bayes factor for a correlation between two Normal variables.

    The effect ``rho`` has a Beta(1/scale, 1/scale) prior, stretched to run from −1 to 1 (Ly,
    Verhagen and Wagenmakers, 2016). Give the data, or `r` and `n`.

    Parameters
    ----------
    x : array or Series, optional
        The first variable.
    y : array or Series, optional
        The second variable, matched with `x` by position.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        The side of the null hypothesis on which the correlation lies under the alternative.
    interval : (float, float), optional
        A null hypothesis in place of 0: that the correlation lies between these ends.
    scale : float or {"medium", "wide", "ultrawide"}, default "medium"
        The width of the prior. The names stand for 1/3, 1/√3 and 1, which is uniform.
    missing : {"raise", "drop"}, default "raise"
        Whether to refuse missing values, or to leave their pairs out with a warning.
    r : float, optional
        Pearson's correlation in the sample, in place of the data.
    n : int, optional
        With `r`: the number of pairs.

    Returns
    -------
    InferenceData or DataTree
        A fit. The first row of its `summary` compares the alternative with the null hypothesis.
        With an `interval`, two more compare each of those with the point 0.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.stats.correlation(X["AGE"], y)
    >>> moms.summary(moms.stats.correlation(r=-0.11757, n=150))["bf"].round(3).tolist()
    [0.509]
    """
    hypotheses = read_hypotheses(alternative, interval, (-1, 1))
    scale, names, dropped = read_scale(scale, (1 / 3, 3**-0.5, 1)), "", 0
    given = [name for name, value in dict(x=x, y=y, r=r, n=n).items() if value is not None]
    if given == ["x", "y"]:
        sample = read_sample(missing, x=x, y=y)
        sample.require_spread()
        r, n, dropped = sample.correlation, sample.size, sample.dropped
        r = float(np.sign(r)) if abs(r) > 1 - ROUNDING else r
        names = f" of {' with '.join(sample.names)}"
    elif given == ["r", "n"]:
        r, n = read_number("r", r), read_count("n", n, 2)
        if abs(r) > 1:
            raise ValueError(f"`r` must lie from -1 to 1, not {r!r}.")
    else:
        raise TypeError(
            f"Give `x` and `y`, or `r` and `n`. The call has {listing(given) or 'none of them'}."
        )
    record = ExactTestRecord(
        test="correlation",
        statistics={"r": r, "n": n},
        scale=scale,
        effect="the correlation",
        fitted=ModelDescription(
            model=f"test of the Pearson correlation{names} ({n:,} pairs, r = {r:.3f})",
            dropped={"missing values": dropped},
            slab=f"The correlation had a Beta({1 / scale:.3g}, {1 / scale:.3g}) prior stretched "
            f"from -1 to 1 (scale {scale:.3g}), as in Ly, Verhagen and Wagenmakers (2016)",
        ),
        **hypotheses,
    )
    return integrate_effect("rho", record)
