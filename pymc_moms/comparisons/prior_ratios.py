"""One fit under stretched priors: the ratio of the priors at each draw, and its posterior mean."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pymc_moms.evidence import reweighting
from pymc_moms.evidence.estimates import UNKNOWN, Estimate, with_error
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import read_records
from pymc_moms.fit.slabs import GSlab, JZSSlab, LinearSlab
from pymc_moms.linear.marginal import is_linear
from pymc_moms.priors import stretch
from pymc_moms.results.posterior import ModelPosterior
from pymc_moms.results.tables.sensitivity import width_log_ratio


class PriorRatios:
    """The priors that can be stretched in a fit. `model` is needed if the fit lacks its own."""

    def __init__(self, fit: Fit, model: Any) -> None:
        # These load the compiler.
        from pymc_moms.sampling.fingerprint import check_model, is_from_bambi
        from pymc_moms.sampling.marginal_likelihood import find_model
        from pymc_moms.sampling.sampled_model import SampledModel

        self.fit, self.posterior = fit, get_group(fit, "posterior")
        if self.posterior is None:
            raise ValueError("The fit has no posterior group. Pass all that the sampler returned.")
        self.records, self._is_bambi = read_records(fit, required=False), is_from_bambi(fit)
        self.model: Any = None
        self._as_fitted: Callable[[], Any] = contextlib.nullcontext
        if (sampled := SampledModel.of(fit)) and model in (None, sampled.model):
            self.model, self._as_fitted = sampled.model, sampled.with_its_data
        elif model is not None and not is_linear(fit):
            self.model = find_model(fit, model)
            check_model(fit, self.model)
        own = [] if self.model is None else [rv.name for rv in self.model.free_RVs]
        self.names = list(dict.fromkeys([*own, *map(str, self.posterior.data_vars)]))
        """Every variable that a user could mean."""

    def log_ratios(self, names: list[str], widths: list[float]) -> np.ndarray:
        """By width, and by draw or by an enumeration's model: the log ratio of the priors."""
        total = np.zeros((len(widths), 1))
        with self._as_fitted():
            for function in (self._function(name) for name in names if name in self.names):
                total = total + np.array([np.ravel(function(each)) for each in widths])
        total[np.equal(widths, 1)] = 0.0  # Without rounding error.
        return total

    def _function(self, name: str) -> Callable[[float], np.ndarray]:
        record = self.records.get(name)
        if isinstance(getattr(record, "slab", None), GSlab | JZSSlab | LinearSlab):
            posterior = ModelPosterior(self.fit, name)
            return functools.partial(width_log_ratio, posterior, posterior.selections[0])
        if is_linear(self.fit):
            raise ValueError(
                f"The width of the prior of {name!r} cannot be varied. In a fit of `linear` only "
                "that of a regression's 'beta' can. Fit an ANOVA afresh for each `scale`."
            )
        if self.model is None:
            raise ValueError(
                f"The prior of {name!r} is unknown, as only a fit of moms.sample holds its model, "
                "until it is saved. Pass the model that was sampled in `models`."
            )
        if name == "Intercept" and self._is_bambi:
            raise ValueError(
                "The width of the prior of 'Intercept' cannot be varied, as Bambi's draws are not "
                "of the centred intercept that has the prior. Fit each prior afresh."
            )
        by_element = stretch.log_ratio_function(self.model, name, self._draws)
        # In a z * b model, b has its prior where z is 0, and so integrates out.
        matters = True
        if record is not None and record.indicator:
            matters = ModelPosterior(self.fit, name).selections[0].values.reshape(-1, 1) != 0

        def log_ratio(width: float) -> np.ndarray:
            found = by_element(width)
            return np.where(matters, found.reshape(-1, 1), 0.0).reshape(len(found), -1).sum(axis=1)

        return log_ratio

    def _draws(self, name: str) -> np.ndarray:
        if name not in self.posterior:
            raise ValueError(
                f"The fit's posterior lacks {name!r}. Keep it in `var_names` when you sample."
            )
        values = self.posterior[name].transpose("chain", "draw", ...).values
        return values.reshape(-1, *values.shape[2:])

    def log_mean(self, log_ratios: np.ndarray, width: float) -> Estimate:
        """The change in the log marginal likelihood, from one row of `log_ratios`."""
        if not log_ratios.any():
            return Estimate(0.0)
        if (stored := get_group(self.fit, "models")) is not None:
            return self._over_models(stored, log_ratios)
        # A model that was never visited can gain as much as the factor by which a slab changes.
        if self.records and max(width, 1 / width) > reweighting.SMALLEST_SHARE * len(log_ratios):
            return UNKNOWN
        return reweighting.log_mean_ratio(log_ratios, wider=width > 1)

    def _over_models(self, stored: Any, log_ratios: np.ndarray) -> Estimate:
        """The mean over an enumeration's best models, and its random sample of any others."""
        weights, ranked = stored["weight"].values, int(stored["ranked"])
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights) + log_ratios
        log_mean = float(logsumexp(log_weights))
        if ranked == len(weights):
            return Estimate(log_mean)
        old, new = weights[ranked:], np.exp(log_weights[ranked:] - log_mean)
        if new @ new > 1 / reweighting.least_effective(len(new)):
            return UNKNOWN
        error = np.linalg.norm(new - old * new.sum() / max(old.sum(), 1e-300))
        return with_error(log_mean, float(error))
