"""The linear model as a scikit-learn estimator. Only this module imports scikit-learn."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms import linear
from pymc_moms.common.checks import check_share, listing, require
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.results.tables.summary import summary
from pymc_moms.space.arguments import TermFinder

require("sklearn", "scikit-learn", "moms.sklearn")

from joblib import effective_n_jobs  # noqa: E402
from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_random_state, gen_batches  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SpikeSlabRegressor"]

NOISE_FLOOR = 1e-5
"""The error SD, relative to the target's, that stands in for none at all."""


class SpikeSlabRegressor(SelectorMixin, RegressorMixin, BaseEstimator):
    """Linear regression averaged over all subsets of the features, and a feature selector.

    It runs `linear.sample`'s collapsed sampler. The features need no scaling. So that no fold of a
    cross-validation fails, a constant feature is left out and a target that the features reproduce
    exactly gets a trace of noise, each with a warning.

    Parameters
    ----------
    inclusion : float, array by feature, or BetaBinomial, default 0.5
        The prior probability of being in. With many features, set it to the share that you expect.
    threshold : float, default 0.5
        `transform` keeps the features whose inclusion probability is above this.
    g : {"jzs", "hyper-g", "hyper-g/n", "eb-local", "bic", "aic"} or float, default "jzs"
        The included coefficients are N(0, g σ² (Xγ'Xγ)⁻¹). This is g, its prior, or a criterion.
    scale : float, optional
        For ``"jzs"``, the Cauchy scale of the standardized effects; 1 by default.
    a : float, optional
        The parameter of the hyper-g priors, above 2; 3 by default.
    max_size : int, optional
        The most features, or groups of them, in a model.
    groups : array, optional
        A label for each feature. Features with one label enter and leave together.
    always : list, optional
        The features that are in every model, by name or position.
    draws : int, default 1000
        The draws to keep from each chain.
    tune : int, default 500
        The warm-up draws to discard from each chain.
    chains : int, default 4
        The number of chains.
    n_jobs : int, optional
        Threads for the chains: one by default, and −1 for all.
    random_state : int or RandomState, optional
        Makes the fit reproducible.

    Attributes
    ----------
    inclusion_probabilities_ : ndarray
        Each feature's posterior probability of being in.
    coef_ : ndarray
        Each feature's posterior mean coefficient, over all models.
    intercept_ : float
        The intercept's posterior mean.
    fit_ : DataTree, InferenceData or None
        The fit, for `summary` and the other results. None if there was nothing to sample.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> regressor = moms.sklearn.SpikeSlabRegressor(threshold=0.9, random_state=1).fit(X, y)
    >>> regressor.get_feature_names_out().tolist()
    ['SEX', 'BMI', 'BP', 'S5']
    """

    def __init__(
        self,
        inclusion: Any = 0.5,
        *,
        threshold: float = 0.5,
        g: str | float = "jzs",
        scale: float | None = None,
        a: float | None = None,
        max_size: int | None = None,
        groups: Any = None,
        always: Any = None,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.inclusion, self.threshold = inclusion, threshold
        self.g, self.scale, self.a = g, scale, a
        self.max_size, self.groups, self.always = max_size, groups, always
        self.draws, self.tune, self.chains = draws, tune, chains
        self.n_jobs, self.random_state = n_jobs, random_state

    def fit(self, X: Any, y: Any) -> "SpikeSlabRegressor":
        """Sample the posterior.

        Parameters
        ----------
        X : array or DataFrame
            The features, one in each column.
        y : array
            The target.

        Returns
        -------
        SpikeSlabRegressor
            This estimator.
        """
        check_share("threshold", self.threshold)
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=4)
        names = list(getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])]))
        self._used = used = _varies(X)
        if not used.all():
            constant = listing(np.array(names)[~used])
            warnings.warn(f"Constant features are left out: {constant}.", stacklevel=2)
        self.coef_, self.inclusion_probabilities_ = np.zeros((2, X.shape[1]))
        self.fit_, self.intercept_ = None, float(np.mean(y))
        self._variance = float(np.var(y, ddof=1) * (1 + 1 / len(y)))
        if not (used.any() and _varies(y)):
            return self

        frame = pd.DataFrame(X, columns=names).loc[:, used]
        self.fit_ = self._sample(frame, y.astype(float), self._prior(names))
        posterior = get_group(self.fit_, "posterior")
        self.inclusion_probabilities_[used] = summary(self.fit_)["pip"].to_numpy()
        self.coef_[used] = posterior["beta"].values.mean(axis=(0, 1))
        # The intercept's mean given the slopes is known, which leaves it no error of its own.
        self.intercept_ -= float(X.mean(axis=0) @ self.coef_)
        self._variance = float(np.mean(posterior["sigma"].values ** 2))
        return self

    def _prior(self, names: list[str]) -> dict[str, Any]:
        """The prior's arguments, for the features that vary."""
        finder = TermFinder(names, names, np.arange(len(names)))
        always = [names[j] for j in finder.find_all("always", self.always) if self._used[j]]
        prior = {"inclusion": self.inclusion, "groups": self.groups}
        for argument, value in prior.items():
            if isinstance(value, pd.Series) and set(names) <= set(value.index):
                value = value[names]
            if np.ndim(value) and np.shape(value) != (len(names),):
                raise ValueError(
                    f"`{argument}` has shape {np.shape(value)}, and there are {len(names)} "
                    "features. Give one entry for each."
                )
            prior[argument] = np.asarray(value, object)[self._used] if np.ndim(value) else value
        return prior | {"always": always}

    def _sample(self, X: pd.DataFrame, y: np.ndarray, prior: dict[str, Any]) -> Fit:
        names = ("g", "scale", "a", "max_size", "draws", "tune", "chains")
        options = prior | {name: getattr(self, name) for name in names}
        options |= {"cores": effective_n_jobs(self.n_jobs), "progressbar": False}
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        try:
            return linear.sample(X, y, random_seed=rng, **options)
        except ValueError as error:
            if "perfect fit" not in str(error):
                raise
            warnings.warn(f"{error} For now, the target gets a trace of noise.", stacklevel=3)
        noisy = y + NOISE_FLOOR * y.std() * rng.normal(size=len(y))
        return linear.sample(X, noisy, random_seed=rng, **options)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict new targets, averaging over all models.

        Parameters
        ----------
        X : array or DataFrame
            The features of the new rows.
        return_std : bool, default False
            Whether to return the SD of each new observation too.

        Returns
        -------
        ndarray or tuple of ndarray
            The predictive means; or, with `return_std`, the means and the SDs.
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        mean = X @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        variance = np.full(len(X), self._variance)
        if self.fit_ is not None:
            posterior = get_group(self.fit_, "posterior")
            intercept = posterior["intercept"].values.ravel()
            beta = posterior["beta"].values.reshape(len(intercept), -1)
            for rows in gen_batches(len(X), max(1, 2_000_000 // len(beta))):
                variance[rows] += np.var(X[rows, self._used] @ beta.T + intercept, axis=1)
        return mean, np.sqrt(variance)

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.inclusion_probabilities_ > self.threshold


def _varies(values: np.ndarray) -> np.ndarray:
    """By column, whether the values differ by more than rounding."""
    return np.std(values, axis=0) > 8 * np.finfo(float).eps * np.abs(values).max(axis=0)
