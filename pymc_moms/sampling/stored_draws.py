"""A fit's draws as a chain's points, if they can stand for the posterior."""

import numpy as np
import pymc as pm

from pymc_moms.backend.compiler.function import Compiled
from pymc_moms.backend.reference import forward_transforms
from pymc_moms.evidence.marginal.discrete import FEW_ELEMENTS
from pymc_moms.evidence.marginal.reference import breaks_stein
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.variables import read_variables
from pymc_moms.priors.graphs import free_variables
from pymc_moms.sampling.fingerprint import is_from_bambi

CHECKED_DRAWS = 300


def read_points(fit: Fit, model: pm.Model, target: TargetPosterior) -> np.ndarray | None:
    """Whole points by chain and draw; None if a variable is missing, or was rounded off."""
    posterior, selected = get_group(fit, "posterior"), target.density.selected
    if is_from_bambi(fit) or not all(
        rv.name in posterior and {"chain", "draw"} <= set(posterior[rv.name].dims)
        for rv in model.free_RVs
    ):
        return None
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    stored = [posterior[rv.name].transpose("chain", "draw", ...).values for rv in model.free_RVs]
    stored = [each.reshape(leading[0] * leading[1], *each.shape[2:]) for each in stored]
    found = dict(zip(free_variables(model), _transform(model, stored, target)))
    for each in selected:
        found[each.value] = read_variables(fit, each.variable.name)[0].values
    parts = [found[variable].reshape(*leading, -1) for variable in target.spans]
    points = np.concatenate([np.zeros((*leading, 0)), *parts], axis=2)
    return points if np.isfinite(points).all() else None


def _transform(model: pm.Model, stored: list[np.ndarray], target: TargetPosterior) -> list:
    """The draws of each free variable on the sampler's scale."""
    inputs, graphs = forward_transforms(model)
    changed = [k for k, rv in enumerate(model.free_RVs) if model.rvs_to_transforms[rv] is not None]
    if not changed:
        return stored
    function = Compiled(inputs, [graphs[k] for k in changed])
    buffers = {v: np.array(x[0], v.dtype, order="C") for v, x in zip(inputs, stored)}
    read = [(buffers[v], x) for v, x in zip(inputs, stored) if v in function.inputs]
    names = [model.rvs_to_values[model.free_RVs[k]].name for k in changed]
    outputs = [np.zeros(np.size(target.start[name])) for name in names]
    bound, tables = function.bind(buffers, outputs), {}
    for k, output in zip(changed, outputs):
        tables[k] = np.empty((len(stored[0]), len(output)))
    for row in range(len(stored[0])):
        for buffer, values in read:
            buffer[...] = values[row]
        worked = bound()
        for table, output in zip(tables.values(), outputs):
            table[row] = output if worked else np.nan
    return [tables.get(k, each) for k, each in enumerate(stored)]


def can_stand_for_posterior(fit: Fit, target: TargetPosterior, points: np.ndarray) -> bool:
    """Whether another sampler's draws are from Markov chains that reach all of this posterior.

    A divergence marks a region that NUTS cannot enter. SMC's particles share ancestors, so their
    error cannot be measured. An approximation, or another model's draws, has other gradients.
    PyMC's short steps miss a mode that two integers must move to reach, and so do the profiles.
    """
    statistics = get_group(fit, "sample_stats")
    small = [ends for ends in target.density.bounds.values() if ends.shape[1] <= FEW_ELEMENTS]
    integers = sum(np.count_nonzero(high - low > 1) for low, high in small)
    if statistics is None or "log_marginal_likelihood" in statistics or integers > 1:
        return False
    if "diverging" in statistics and statistics["diverging"].values.any():
        return False
    if not target.has_gradient or target.size == target.values:
        return True
    flat = np.concatenate(points)
    some, others = flat[:: max(len(flat) // CHECKED_DRAWS, 1)], slice(target.values, target.size)
    return not breaks_stein(some[:, others], target.with_gradient(some)[1][:, others]).any()
