"""The interaction plot of an ANOVA."""

import itertools
from typing import Any

import numpy as np

from pymc_moms.common.checks import as_list, check_share, listing, suggestion
from pymc_moms.fit.cell_means import cell_means
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.fit.variables import read_selections
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import Axes

MOST_LINES = 24


def plot_means(
    fit: Fit,
    x: str | None = None,
    lines: Any = None,
    *,
    prob: float = 0.95,
    within: bool = False,
    ax: Axes = None,
) -> Axes:
    """The model-averaged cell means of `linear.anova`, with equal-tailed intervals.

    Factors that are not shown are averaged over, each level counting equally. Covariates are at
    their means.

    Parameters
    ----------
    fit
    x : str, optional
        The factor along the axis. By default the formula's first, with a line for each level of
        its second.
    lines : str or list of str, optional
        A line for each level of this factor, or for each combination of these.
    prob : float
        The probability of the intervals.
    within : bool
        Whether to leave out the uncertainty of the grand mean, which all cells share. In repeated
        measures it is mostly that of the subjects' levels, and hides how well cells are told apart.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(y=y, obese=X["BMI"] >= 30)
    >>> fit = moms.linear.anova("y ~ SEX * obese", data, factors=["SEX"])
    >>> ax = moms.plot_means(fit, "obese", "SEX")
    """
    tail, variable = 0.5 * (1 - check_share("prob", prob)), read_selections(fit)[0]
    slab = variable.record.slab
    if not isinstance(slab, AnovaSlab) or not slab.levels:
        raise ValueError("`fit` has no cell means. Pass a fit of linear.anova that has a factor.")
    factors = _choose(slab.levels, x, as_list(lines))
    intercept = variable.array("intercept").values
    intercept = np.full_like(intercept, intercept.mean()) if within else intercept
    ticks, *others = (slab.levels[name] for name in factors)
    labels = [", ".join(each) for each in itertools.product(*others)]
    if len(labels) > MOST_LINES:
        raise ValueError(
            f"`lines` makes {len(labels)} lines, and at most {MOST_LINES} can be read."
        )
    draws = cell_means(slab, variable.space.term, intercept, variable.values, factors)
    draws = draws.reshape(-1, len(ticks), len(labels))
    means, (lower, upper) = draws.mean(axis=0), np.quantile(draws, [tail, 1 - tail], axis=0)

    ax, dodge = style.axes(ax, 6.0), min(0.06, 0.4 / len(labels))
    for j, label in enumerate(labels):
        ax.errorbar(
            np.arange(len(ticks)) + dodge * (j - 0.5 * (len(labels) - 1)),
            means[:, j],
            np.maximum([means[:, j] - lower[:, j], upper[:, j] - means[:, j]], 0.0),
            color=style.PALETTE[j % len(style.PALETTE)],
            marker=style.MARKERS[j % len(style.MARKERS)],
            linestyle=("-", "--", ":")[j // len(style.PALETTE)],
            capsize=3,
            label=label,
        )
    crowded = {"rotation": 45, "ha": "right"} if sum(map(len, ticks)) > 50 else {}
    ax.set_xticks(range(len(ticks)), list(map(style.shorten, ticks)), parse_math=False, **crowded)
    ax.set_xlim(-0.4, len(ticks) - 0.6)
    ax.set_xlabel(factors[0], parse_math=False)
    ax.set_ylabel(f"{slab.response}: mean and {100 * prob:g}% interval", parse_math=False)
    if others:
        names, title = list(map(style.shorten, labels)), ", ".join(factors[1:])
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        legend = ax.legend(ax.containers[-len(labels) :], names, title=title, **place)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set_parse_math(False)
    return ax


def _choose(levels: dict[str, list[str]], x: str | None, lines: list[str]) -> list[str]:
    """The factor along the axis, and then those of the lines."""
    known = list(levels)
    if x is None:
        rest = [name for name in known if name not in lines] or known
        factors = [rest[0], *(lines or rest[1:2])]
    else:
        factors = [x, *lines]
    if unknown := [name for name in factors if name not in known]:
        raise ValueError(
            f"The fit has no factor {listing(unknown)}. {suggestion(unknown[0], known)}"
        )
    if len(set(factors)) < len(factors):
        raise ValueError("`x` and `lines` must name different factors.")
    return factors
