"""The fit of an ANOVA, in the user's units (docs/format.md)."""

import math

import numpy as np

from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import ModelDescription, SelectionRecord
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.factorial import Factorial
from pymc_moms.linear.factorial.enumeration import Enumeration, ModelDraws
from pymc_moms.linear.factorial.reduction import Reduced
from pymc_moms.linear.output import CHAINS, common_groups, enumeration_group, models_group
from pymc_moms.space.model_space import ModelSpace

MOST_CELLS = 1024
_TAKEN = ("chain", "draw", "term", "beta", "beta_included", "intercept", "sigma", "cell_mean")


def build_fit(
    factorial: Factorial,
    reduced: Reduced,
    space: ModelSpace,
    levels: list[tuple[list[str], np.ndarray]],
    response: np.ndarray,
    draws: ModelDraws,
    effects: np.ndarray,
    enumeration: Enumeration | None,
    fitted: ModelDescription,
) -> Fit:
    """An ANOVA's fit, from its draws and, if the models were enumerated, their exact weights.

    `levels` holds `Factorial.to_levels` of each term, and `effects` is from `draw_effects`.
    """
    design, unit = reduced.design, reduced.unit
    effects = (effects * np.r_[unit[:-1], 1.0] / unit[-1]).reshape(CHAINS, -1, len(unit))
    by_term = [effects[..., design.term == t] @ matrix.T for t, (_, matrix) in enumerate(levels)]
    beta, intercept = np.concatenate(by_term, axis=2), effects[..., 0] + reduced.level
    models = draws.models.reshape(CHAINS, -1, len(levels))

    slab, method = AnovaSlab(**factorial.record()), "moms" if enumeration is None else "enumeration"
    labels = [label for each, _ in levels for label in each]
    included, sigma = models[..., space.term].astype(np.int8), effects[..., -1].copy()
    posterior = {"beta": beta, "beta_included": included, "intercept": intercept, "sigma": sigma}
    record = SelectionRecord(
        space=space, prior=space.marginal.tolist(), slab=slab, method=method, fitted=fitted
    )
    groups = common_groups(record, labels, response, posterior, {"model_size": models.sum(axis=2)})
    # A netCDF file's names can hold no slash, and a dimension cannot have a variable's name.
    cells = {k.replace("/", "_") + "_" * (k in _TAKEN): each for k, each in slab.levels.items()}
    if cells and math.prod(map(len, cells.values())) <= MOST_CELLS:
        means = slab.cell_means(space.term, intercept, beta, list(slab.levels))
        groups["posterior"]["cell_mean"] = ("chain", "draw", *cells), means
        groups["posterior"].coords.update(cells)
    if enumeration is None:
        return make_fit(groups)

    listed, log_bf, error, probability = enumeration
    groups["enumeration"] = enumeration_group(
        labels,
        prior=space.marginal.copy(),
        inside=np.minimum(probability @ listed, 1.0),
        outside=np.minimum(probability @ ~listed, 1.0),
        pairs=(listed.T * probability) @ listed,
        by_size=np.bincount(listed.sum(axis=1), probability, len(space.names) + 1),
        mean=beta.mean(axis=(0, 1)),
        sd=beta.std(axis=(0, 1), ddof=1),
        intercept=intercept.mean(),
        count=len(listed),
    )
    order = np.argsort(-space.log_weight(listed) - log_bf, kind="stable")
    values = dict(probability=probability, log_bf=log_bf, log_bf_mcse=error, weight=probability)
    values = {name: each[order] for name, each in values.items()}
    return make_fit(groups | {"models": models_group(listed[order], len(order), **values)})
