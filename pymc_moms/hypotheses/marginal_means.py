"""The estimated marginal means of a factor's levels (Searle, Speed and Milliken, 1980)."""

from collections.abc import Sequence

import pandas as pd

from pymc_moms.common.checks import check_choice, check_share
from pymc_moms.fit.groups import Fit, get_draws
from pymc_moms.hypotheses.cells import read_cells
from pymc_moms.results.tables.summary import describe_draws


def marginal_means(
    fit: Fit, term: str | Sequence[str], *, prob: float = 0.95, scale: str = "response"
) -> pd.DataFrame:
    """Tabulate the mean at each level of a factor, averaged over models.

    The levels of the other factors count equally, whatever their numbers of rows. Covariates are
    at their means, and offsets and random effects are 0. As in R's emmeans, the average is taken
    on the scale of the link, and a number with only two values counts as a factor in a regression.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A fit of `linear.anova`, of `models.regression`, or of another formula in `linear`.
    term : str or list of str
        A factor, or several as in ``"supp:dose"`` for the means of their cells.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    scale : {"response", "link"}, default "response"
        Whether to give the expected response, such as a probability, or the linear predictor.

    Returns
    -------
    DataFrame
        The posterior ``mean`` and ``sd``, and the interval from ``lower`` to ``upper``, indexed by
        the levels as text. An ordinal or categorical response adds its own levels to the index,
        with the probability of each. A Cox model gives the hazard over that at the predictors'
        means.

    Examples
    --------
    >>> import pandas as pd
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(y=y, weight=pd.cut(X["BMI"], [0, 25, 30, 50], labels=["a", "b", "c"]))
    >>> fit = moms.linear.anova("y ~ weight + BP", data, random_seed=1)
    >>> moms.marginal_means(fit, "weight")["mean"].round(-1).to_dict()
    {'a': 120.0, 'b': 160.0, 'c': 200.0}
    """
    tail = 0.5 * (1 - check_share("prob", prob))
    check_choice("scale", scale, ("response", "link"))
    cells = read_cells(fit, term)
    index = cells.index
    if (regression := cells.regression) is None:
        draws = cells.weights @ get_draws(fit, "beta").T + get_draws(fit, "intercept")
    else:
        draws = regression.fixed_predictor(cells.weights)
        if scale == "response":
            draws = regression.family.mean(draws, regression.parameters)
    if draws.ndim == 3:  # On the scale of the link, the first level is the reference.
        outcomes = regression.record.levels[-draws.shape[2] :]
        levels, names = [*cells.levels.values(), outcomes], [*cells.levels, "response"]
        index = pd.MultiIndex.from_product(levels, names=names)
        draws = draws.transpose(0, 2, 1).reshape(len(index), -1)
    return pd.DataFrame(describe_draws(draws.T, tail), index)
