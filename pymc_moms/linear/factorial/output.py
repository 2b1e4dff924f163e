"""An ANOVA as a fit, in the user's units (docs/format.md)."""

import math

import numpy as np
import xarray as xr

from pymc_moms.fit.cell_means import cell_means
from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import SUFFIX, ModelDescription, SelectionRecord
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.formula.factorial import Factorial
from pymc_moms.linear.factorial.enumeration import Draws, Enumeration
from pymc_moms.linear.factorial.reduction import Reduced
from pymc_moms.space.model_space import ModelSpace

CHAINS = 4
MOST_CELLS = 1024
_TAKEN = ("chain", "draw", "term", "beta", "beta_included", "intercept", "sigma", "cell_mean")


def build_fit(
    factorial: Factorial,
    reduced: Reduced,
    space: ModelSpace,
    levels: list[tuple[list[str], np.ndarray]],
    response: np.ndarray,
    draws: Draws,
    effects: np.ndarray,
    enumeration: Enumeration | None,
    fitted: ModelDescription,
) -> Fit:
    """`levels` holds `Factorial.to_levels` of each term, and `effects` is from `draw_effects`."""
    blocks, unit = reduced.blocks, reduced.unit
    effects = (effects * np.r_[unit[:-1], 1.0] / unit[-1]).reshape(CHAINS, -1, len(unit))
    by_term = [effects[..., blocks.term == t] @ matrix.T for t, (_, matrix) in enumerate(levels)]
    beta, intercept = np.concatenate(by_term, axis=2), effects[..., 0] + reduced.level
    models = draws.models.reshape(CHAINS, -1, len(levels))

    dims, slab = ("chain", "draw"), AnovaSlab(**factorial.record())
    method = "moms" if enumeration is None else "enumeration"
    coords = {"chain": np.arange(CHAINS), "draw": np.arange(beta.shape[1])}
    attrs = {"inference_library": "pymc_moms", "method": method}
    labels = {"term": [label for each, _ in levels for label in each]}
    posterior = {
        "beta": ((*dims, "term"), beta),
        "beta_included": ((*dims, "term"), models[..., space.term].astype(np.int8)),
        "intercept": (dims, intercept),
        "sigma": (dims, effects[..., -1].copy()),
    }
    cells = {_dimension(name): each for name, each in slab.levels.items()}
    if cells and math.prod(map(len, cells.values())) <= MOST_CELLS:
        means = cell_means(slab, space.term, intercept, beta, list(slab.levels))
        posterior["cell_mean"] = ((*dims, *cells), means)
    else:
        cells = {}
    record = SelectionRecord(
        space=space, prior=space.marginal.tolist(), slab=slab, method=method, fitted=fitted
    )
    groups = {
        "posterior": xr.Dataset(posterior, coords | labels | cells, attrs),
        "sample_stats": xr.Dataset({"model_size": (dims, models.sum(axis=2))}, coords, attrs),
        "observed_data": xr.Dataset({"y": ("row", response)}),
        "constant_data": xr.Dataset({f"beta{SUFFIX}": (f"beta{SUFFIX}_code", record.to_codes())}),
    }
    if enumeration is not None:
        groups["enumeration"] = _totals(space, enumeration, beta, intercept, labels)
        groups["models"] = _models(enumeration, space)
    return make_fit(groups)


def _dimension(factor: str) -> str:
    """A name that a netCDF file can hold."""
    return factor.replace("/", "_") + "_" * (factor in _TAKEN)


def _totals(
    space: ModelSpace, found: Enumeration, beta: np.ndarray, intercept: np.ndarray, labels: dict
) -> xr.Dataset:
    models, probability = found.models, found.probability
    sizes = np.bincount(models.sum(axis=1), probability, len(space.names) + 1)
    variables = {
        "prior": ("beta_group", space.marginal.copy()),
        "inside": ("beta_group", np.minimum(probability @ models, 1.0)),
        "outside": ("beta_group", np.minimum(probability @ ~models, 1.0)),
        "pairs": (("beta_group", "beta_other"), (models.T * probability) @ models),
        "by_size": ("size", sizes),
        "mean": ("term", beta.mean(axis=(0, 1))),
        "sd": ("term", beta.std(axis=(0, 1), ddof=1)),
        "intercept": intercept.mean(),
        "count": len(models),
    }
    return xr.Dataset(variables, labels)


def _models(found: Enumeration, space: ModelSpace) -> xr.Dataset:
    order = np.argsort(-space.log_weight(found.models) - found.log_bf, kind="stable")
    variables = {
        "included": (("model", "beta_group"), found.models[order].astype(np.int8)),
        "probability": ("model", found.probability[order]),
        "log_bf": ("model", found.log_bf[order]),
        "log_bf_mcse": ("model", found.error[order]),
        "weight": ("model", found.probability[order]),
        "ranked": len(order),
    }
    return xr.Dataset(variables)
