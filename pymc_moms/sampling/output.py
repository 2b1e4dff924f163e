"""Building a fit from the chains' flat points, with the groups that `pm.sample` would return."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.util import is_transformed_name

from pymc_moms.common.checks import as_list, listing
from pymc_moms.fit.groups import Fit, make_dataset, make_fit
from pymc_moms.fit.variables import OWN_STATISTICS
from pymc_moms.mcmc import sampler, sweeps
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state import tuning
from pymc_moms.mcmc.state.dynamics import MOST_DOUBLINGS
from pymc_moms.sampling.summed import States, put_state


def recorded_variables(model: pm.Model, var_names: Any) -> list[Any]:
    """The graphs, in terms of value variables, of what the posterior will hold."""
    graphs = [each for each in model.unobserved_value_vars if not is_transformed_name(each.name)]
    if var_names is None:
        return graphs
    names = as_list(var_names)
    if not names:
        raise ValueError(
            "`var_names` is empty, so the fit would hold no draws. Name the variables to keep, or "
            "leave it out to keep all."
        )
    if unknown := [name for name in names if name not in [each.name for each in graphs]]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, but the model's free variables and "
            f"Deterministics are {listing([each.name for each in graphs])}."
        )
    return [each for each in graphs if each.name in names]


class Recorder:
    """Builds a fit: computes the named variables and the log density from a chain's points."""

    def __init__(self, model: pm.Model, chain: Chain, variables: Sequence[Any]) -> None:
        self.model, self.chain, self.variables = model, chain, variables
        graphs = [pt.as_tensor(getattr(each, "values", each)) for each in variables]
        self.shapes = [each.type.shape for each in graphs]
        if unknown := [k for k, shape in enumerate(self.shapes) if None in shape]:
            with np.errstate(all="ignore"):
                found = chain.density.interpret([graphs[k].shape for k in unknown])
                for k, shape in zip(unknown, found(*chain.buffers.values())):
                    self.shapes[k] = tuple(shape)
        self.outputs = [np.zeros(np.prod(shape, dtype=int)) for shape in [*self.shapes, ()]]
        compiled = chain.density.compile([*graphs, chain.density.remainder])
        self.function = compiled.bind(chain.buffers, self.outputs)

    def _evaluate(self, points: np.ndarray, states: States | None) -> list[np.ndarray]:
        """A table for each variable, and one for `Density.remainder`, with a row for each point."""
        dtypes = [*(each.dtype for each in self.variables), float]
        tables = [np.empty((len(points), len(out)), t) for out, t in zip(self.outputs, dtypes)]
        pairs = list(zip(tables, self.outputs))
        start = {v: self.chain.buffers[v].copy() for v in self.chain.density.summed}
        for draw, point in enumerate(points):
            self.chain.put(point)
            if states is not None:
                put_state(self.chain, states.numbers[draw])
            if not self.function():
                raise RuntimeError(
                    "A Deterministic raised an error at one of the draws. Find it, or leave it "
                    "out with `var_names`."
                )
            for table, output in pairs:
                table[draw] = output
        for variable, values in start.items():  # Proposals may read these, as in any other chain.
            self.chain.buffers[variable][...] = values
        return tables

    def _log_volumes(self, points: np.ndarray) -> np.ndarray:
        """The g-priors' part of the log density that depends on the model alone."""
        gram = self.chain.target.gram.matrix
        if not len(gram):
            return np.zeros(len(points))
        included = points[:, : len(gram)] != 0
        models = {row.tobytes(): row for row in included}
        volume = {key: np.linalg.slogdet(gram[row][:, row])[1] for key, row in models.items()}
        return 0.5 * np.array([volume[row.tobytes()] for row in included])

    def fit(
        self,
        points: np.ndarray,
        statistics: np.ndarray,
        states: States | None,
        attrs: dict[str, Any],
    ) -> Fit:
        """The fit with these points and statistics (see `mcmc.sweeps`), both by chain and draw."""
        leading, flat = points.shape[:2], np.concatenate(points)
        *tables, remainder = self._evaluate(flat, states)
        posterior = {
            variable.name: table.reshape(*leading, *shape)
            for variable, table, shape in zip(self.variables, tables, self.shapes)
        }
        left_out = remainder[:, 0] + self._log_volumes(flat)
        lp = statistics[..., sweeps.LOG_DENSITY] + left_out.reshape(leading)
        coords, dims = coords_and_dims_for_inferencedata(self.model)
        stats = _sample_stats(statistics, lp)
        if states is not None:  # The energy is that of the chain, which does not see them.
            stats["lp"] = lp + states.log_chance.reshape(leading)
        if not self.chain.values:
            stats = {name: each for name, each in stats.items() if name not in OWN_STATISTICS}
        sample_stats = make_dataset(stats, coords, {}, attrs)
        # A model without unknowns has draws all the same, so that it can predict and be averaged.
        draws = make_dataset(posterior, coords, dims, attrs) if posterior else sample_stats
        groups = {"posterior": draws if posterior else draws[["lp"]], "sample_stats": sample_stats}
        if observed := find_observations(self.model):
            groups["observed_data"] = make_dataset(observed, coords, dims, {}, sampled=False)
        if constants := find_constants(self.model):
            dataset = make_dataset(constants, coords, dims, {}, sampled=False)
            padding = [f"{name}_dim_0" for name, value in constants.items() if not np.ndim(value)]
            groups["constant_data"] = dataset.squeeze(set(padding) & set(dataset.dims), drop=True)
        return make_fit(groups)


def _sample_stats(statistics: np.ndarray, lp: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of the fit's `sample_stats`, under PyMC's names where it has them."""
    found = {
        "lp": lp,
        "energy": statistics[..., tuning.KINETIC] - lp,
        "diverging": statistics[..., tuning.DIVERGED] > 0,
        "step_size": statistics[..., sweeps.USED_STEP_SIZE].copy(),
        "n_steps": statistics[..., tuning.LEAPFROGS].copy(),
        "tree_depth": statistics[..., tuning.DEPTH].astype(np.int64),
        "reached_max_treedepth": statistics[..., tuning.DEPTH] == MOST_DOUBLINGS,
        "acceptance_rate": np.nan_to_num(statistics[..., tuning.ACCEPTANCE], nan=1.0),
        "model_size": statistics[..., sweeps.MODEL_SIZE].astype(np.int64),
    }
    counts = statistics[..., sweeps.COUNTS :].reshape(*lp.shape, -1, 2)
    for name, kinds in sampler.RATES.items():
        tried, accepted = np.moveaxis(counts[:, :, kinds].sum(axis=2), -1, 0)
        # A rate whose moves were not tried in a draw keeps its last value.
        last = np.maximum.accumulate(np.where(tried > 0, np.arange(lp.shape[1]), 0), axis=1)
        found[name] = np.take_along_axis(accepted / np.maximum(tried, 1), last, axis=1)
    return found
