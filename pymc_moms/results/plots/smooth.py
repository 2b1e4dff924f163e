"""The figure of a regression's curve ``s(x)``."""

import numpy as np

from pymc_moms.common.checks import check_share, listing
from pymc_moms.fit.designs import regression_design
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.kinds.base import Variable
from pymc_moms.fit.record import RegressionRecord, read_regression, stored_records
from pymc_moms.fit.variables import read_variables
from pymc_moms.formula.design import Design
from pymc_moms.formula.smooths import CodedSmooth
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import GREY, LITERAL, Axes

POINTS, MOST_DRAWS, MOST_TICKS = 200, 10_000, 500


def plot_smooth(fit: Fit, term: str, ax: Axes | None = None, *, prob: float = 0.95) -> Axes:
    """Plot a predictor's effect, its line plus its curve, averaged over the models.

    The effect is on the scale of the linear predictor, and has mean 0 over the fitted rows. It
    leaves out any interactions. The ticks mark the predictor's values, and the title gives the
    probabilities that the effect is absent, linear and curved.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A fit of a `models.regression` whose formula has ``s(x)``, also after saving and loading.
    term : str
        The curve, as ``"s(x)"`` or ``"x"``.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.
    prob : float, default 0.95
        The probability of the pointwise, equal-tailed band.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. The first line is the posterior mean. A categorical outcome has
        one for each level but the first.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> with moms.models.regression("y ~ s(BMI)", X.assign(y=y)):
    ...     fit = moms.sample(200, tune=200, bayes_factors=False, progressbar=False, random_seed=1)
    >>> ax = moms.plot_smooth(fit, "s(BMI)")
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    record, design, smooth = _find(fit, term)
    variables = {each.name: each for each in read_variables(fit)}
    x = design.variables.numbers(smooth.variable)
    grid = np.linspace(smooth.knots[0], smooth.knots[-1], POINTS)
    sds = variables["curve_sd"]
    curved = sds.included[..., design.smooths.index(smooth)].ravel()
    values = sds.array(smooth.draws_name).values.reshape(len(curved), len(smooth.knots), -1)
    slopes = _slopes(variables.get("beta"), design, smooth, values[:, 0].shape)
    values = values + slopes[:, None] * (smooth.knots - design.variables.mean(x))[:, None]

    ax, basis = style.axes(ax), smooth.basis(grid)
    several = values.shape[2] > 1
    for k, draws in enumerate(np.moveaxis(values, 2, 0)):
        label = f"{record.levels[k + 1]} vs {record.levels[0]}" if several else None
        ax.plot(grid, basis @ draws.mean(axis=0), color=style.colour(k), label=label)
        curves = draws[:: 1 + len(draws) // MOST_DRAWS] @ basis.T
        band = np.quantile(curves, [tail, 1 - tail], axis=0)
        ax.fill_between(grid, *band, color=style.colour(k), alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ticks = np.unique(design.variables.observed(x))
    ticks = ticks[np.linspace(0, len(ticks) - 1, min(len(ticks), MOST_TICKS)).astype(int)]
    ax.vlines(ticks, 0, 0.02, transform=ax.get_xaxis_transform(), color="black", linewidth=0.5)

    ax.set_xlabel(style.shorten(smooth.variable.name), **LITERAL)
    scale = "" if record.link in (None, "identity") else f" ({record.link} scale)"
    response = "hazard" if record.family == "cox" else style.shorten(design.formula.response.name)
    ax.set_ylabel(f"Effect on {response}{scale}, with {100 * prob:g}% band", **LITERAL)
    linear = slopes.any(axis=1) & ~curved
    shares = {"absent": ~(linear | curved), "linear": linear, "curved": curved}
    title = ", ".join(f"{name} {flags.mean():.2f}" for name, flags in shares.items())
    ax.set_title(f"Probabilities: {title}", loc="right", fontsize="small", color="dimgrey")
    for text in style.legend_beside(ax).get_texts() if several else ():
        text.set(**LITERAL)
    return ax


def _find(fit: Fit, term: str) -> tuple[RegressionRecord, Design, CodedSmooth]:
    """A regression's record and design, and the curve that `term` names."""
    if (record := read_regression(fit)) is None or "curve_sd" not in stored_records(fit):
        raise ValueError("`fit` has no curve. Write s(x) in the formula of models.regression.")
    design = regression_design(fit, record)

    def plain(name: str) -> str:
        return str(name).replace(" ", "").replace("`", "")

    for written, smooth in zip(design.formula.smooths, design.smooths):
        if plain(term) in map(plain, (smooth.name, smooth.variable.name, written.call.name)):
            return record, design, smooth
    names = listing(each.name for each in design.smooths)
    raise ValueError(f"`term` is {term!r}, and the fit has only the curves {names}.")


def _slopes(
    beta: Variable | None, design: Design, smooth: CodedSmooth, shape: tuple[int, ...]
) -> np.ndarray:
    """The slope of a curve's line, by draw and linear predictor; 0 if the formula took it away."""
    own = [each.name for each in design.terms if each.parts == {smooth.variable}]
    if beta is None or not own:
        return np.zeros(shape)
    slopes = beta.values.reshape(shape[0], len(design.labels), -1)[:, design.groups.index(own[0])]
    # Under the user's own slab, the first level of a categorical outcome has a slope too.
    return slopes[:, 1:] - slopes[:, :1] if slopes.shape[1] > shape[1] else slopes
