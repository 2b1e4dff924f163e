"""Figures of the estimates: each coefficient's posterior, and the cell means of an ANOVA."""

import itertools

import numpy as np

from pymc_moms.common.checks import as_list, check_share, listing, suggestion
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.fit.variables import Names, read_selections
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import Axes
from pymc_moms.results.posterior import ModelPosterior

MOST_LINES = 24


def plot_coefficients(
    fit: Fit, var_names: Names = None, *, max_terms: int = 15, ax: Axes | None = None
) -> Axes:
    """Plot the spike and the slab of each coefficient's posterior, each row on its own scale.

    The spike's height is the probability of exactly 0. The slab's peak is the probability of the
    rest, and the numbers are the ends of its 95% interval.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling or enumeration.
    var_names : str or list of str, optional
        The selectable variables to show. By default, all of them but `Subspaces`.
    max_terms : int, default 15
        The most coefficients to show. The most probable are kept.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> fit = moms.linear.enumerate_models(*moms.datasets.diabetes())
    >>> ax = moms.plot_coefficients(fit)
    """
    posterior = ModelPosterior(fit, var_names)
    variables = posterior.columns
    labels = [label for each in variables for label in each.labels]
    draws = [series for each in variables for series in np.moveaxis(each.values, -1, 0)]
    terms = np.concatenate([at.start + each.term_of_estimand for each, at in variables.items()])
    pip = posterior.table["pip"].to_numpy()[terms]
    shown = style.highest(pip, max_terms)
    ax = style.axes(ax, height=1.2 + 0.5 * len(shown))
    for row, k in enumerate(shown):
        base, nonzero = row + 0.3, draws[k][draws[k] != 0]
        spike, slab = ("Spike: exactly 0", "Slab") if row == 0 else (None, None)
        ax.axhline(base, color="lightgrey", linewidth=0.6, zorder=0)
        ax.vlines(0, base, base - 0.75 * (1 - pip[k]), color=style.ORANGE, lw=3, label=spike)
        if len(nonzero) >= 10:
            _draw_slab(ax, nonzero, base, 0.75 * pip[k], slab)
    style.label_rows(ax, [labels[k] for k in shown])
    ax.set(xlim=(-1.15, 1.15), ylim=(len(shown) - 0.35, -0.55))
    ax.set_xlabel("Coefficient (each row on its own scale)")
    ax.set_xticks([-0.7, 0, 0.7], ["negative", "0", "positive"])
    style.legend_above(ax)
    style.say_if_cut(ax, len(shown), len(pip), "most probable")
    return ax


def _draw_slab(ax: Axes, draws: np.ndarray, base: float, peak: float, label: str | None) -> None:
    """Draw a kernel density estimate, scaled to lie within −1 and 1, with its 95% interval."""
    scale = 1.1 * np.quantile(np.abs(draws), 0.998)
    grid = np.linspace(max(draws.min() / scale, -1), min(draws.max() / scale, 1), 200)
    thinned = draws[:: len(draws) // 2000 + 1] / scale
    bandwidth = thinned.std() * len(thinned) ** -0.2  # Scott's rule.
    density = np.exp(-0.5 * ((grid[:, None] - thinned) / bandwidth) ** 2).sum(axis=1)
    top = base - peak * density / density.max()
    ax.fill_between(grid, base, top, color=style.BLUE, alpha=0.75, linewidth=0, label=label)
    text = {"va": "top", "fontsize": "x-small", "color": "dimgrey"}
    for end, side in zip(np.quantile(draws, [0.025, 0.975]), ("right", "left")):
        ax.text(end / scale, base + 0.03, f"{end:.3g}", ha=side, **text)


def plot_means(
    fit: Fit,
    x: str | None = None,
    lines: Names = None,
    *,
    prob: float = 0.95,
    within: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot the model-averaged cell means of an ANOVA, with intervals, as an interaction plot.

    Factors that are not shown are averaged over, each level counting equally. Covariates are at
    their means.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of `linear.anova`.
    x : str, optional
        The factor along the axis. By default it is the formula's first, with a line for each level
        of its second.
    lines : str or list of str, optional
        A factor with a line for each level, or several with a line for each combination.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    within : bool, default False
        Whether to leave out the uncertainty of the grand mean, which all cells share. In repeated
        measures it is mostly that of the subjects' levels, and hides how well cells are told apart.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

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
    factors = _choose_factors(list(slab.levels), x, as_list(lines))
    intercept = variable.array("intercept").values
    intercept = np.full_like(intercept, intercept.mean()) if within else intercept
    ticks, *others = (slab.levels[name] for name in factors)
    labels = [", ".join(each) for each in itertools.product(*others)]
    if len(labels) > MOST_LINES:
        raise ValueError(
            f"`lines` makes {len(labels)} lines, and at most {MOST_LINES} can be read."
        )
    draws = slab.cell_means(variable.space.term, intercept, variable.values, factors)
    draws = draws.reshape(-1, len(ticks), len(labels))
    means, (lower, upper) = draws.mean(axis=0), np.quantile(draws, [tail, 1 - tail], axis=0)

    ax, dodge = style.axes(ax, 6.0), min(0.06, 0.4 / len(labels))
    for j, label in enumerate(labels):
        ax.errorbar(
            np.arange(len(ticks)) + dodge * (j - 0.5 * (len(labels) - 1)),
            means[:, j],
            np.maximum([means[:, j] - lower[:, j], upper[:, j] - means[:, j]], 0.0),
            color=style.colour(j),
            marker=style.marker(j),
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
        legend = style.legend_beside(ax, ax.containers[-len(labels) :], names, title=title)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set_parse_math(False)
    return ax


def _choose_factors(known: list[str], x: str | None, lines: list[str]) -> list[str]:
    """The factor along the axis, and then those of the lines."""
    rest = [name for name in known if name not in lines] or known
    factors = [rest[0], *(lines or rest[1:2])] if x is None else [x, *lines]
    if unknown := [name for name in factors if name not in known]:
        raise ValueError(
            f"The fit has no factor {listing(unknown)}. {suggestion(unknown[0], known)}"
        )
    if len(set(factors)) < len(factors):
        raise ValueError("`x` and `lines` must name different factors.")
    return factors
