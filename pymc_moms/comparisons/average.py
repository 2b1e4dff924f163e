"""Model-averaged draws from separately fitted models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_moms.comparisons.alignment import SAMPLE_DIMS, Layout
from pymc_moms.comparisons.compare import Prior, check_fits, compare
from pymc_moms.comparisons.mixing import mix
from pymc_moms.comparisons.shared import Shared
from pymc_moms.fit.groups import Fit, make_fit


def average(
    fits: Mapping[Any, Fit],
    prior: Prior = None,
    *,
    var_names: str | Sequence[str] | None = None,
    fill: Mapping[str, float] | None = None,
    tolerance: float = 0.05,
    potentials: str | Mapping[str, str] | None = None,
    improper: str | Sequence[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Fit:
    """Average over models, by drawing from each in proportion to its posterior probability.

    Variables are matched by name, so a name must mean the same in every model. Their elements are
    matched by label. The probabilities are those of `compare`, which refuses the same fits.

    To average predictions, first add them to every fit, with ``pm.sample_posterior_predictive(fit,
    model, extend_inferencedata=True)``, and ``predictions=True`` for new rows. Where they were made
    from some of the draws, only those draws are used. `models.predict` and `linear.predict` give
    tables and not draws: weight their ``mean`` by the ``probability`` of `compare`. Their intervals
    cannot be averaged so.

    Parameters
    ----------
    fits : dict
        The fits, by name.
    prior : dict, Series or list of float, optional
        Numbers proportional to the models' prior probabilities, by name or in the order of `fits`.
        By default they are equal.
    var_names : str or list of str, optional
        The variables to average. By default, those that all the fits have, and those in `fill`.
        The shared predictions are averaged too, unless some of them are named.
    fill : dict, optional
        A variable's value in the models that lack it, such as ``{"effect": 0}``. It also stands for
        labelled elements that a model lacks, such as the coefficients of other predictors. With
        NaN, the draws that are left average over only the models that have the variable. Among
        regressions of `linear` and `models`, ``beta`` is filled with 0 by default.
    tolerance : float, default 0.05
        As in `compare`.
    potentials : {"likelihood", "prior"} or dict, optional
        As in `compare`.
    improper : str or list of str, optional
        As in `compare`.
    random_seed : int or Generator, optional
        The seed for the choice of draws, and for any marginal likelihoods that are computed here.
    progressbar : bool, default True
        Whether to show the progress of those.

    Returns
    -------
    InferenceData or DataTree
        The ``posterior``, ``observed_data``, and ``posterior_predictive`` and ``predictions`` if
        all the fits have them. ``sample_stats`` has the name of each draw's ``model``, and its
        ``source_chain`` and ``source_draw`` there. There are as many draws as in the largest fit,
        or fewer where a draw would otherwise repeat.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fits = {name: moms.linear.enumerate_models(X[[name]], y) for name in ("S3", "S6")}
    >>> averaged = moms.average(fits, var_names=["beta", "sigma"])
    >>> list(moms.estimates(averaged).index)
    ['beta[S3]', 'beta[S6]', 'sigma']
    """
    check_fits(fits)
    shared, rng = Shared(fits, var_names, fill), np.random.default_rng(random_seed)
    options: dict[str, Any] = {"tolerance": tolerance, "potentials": potentials}
    options |= {"improper": improper, "random_seed": rng, "progressbar": progressbar}
    by_name = compare(fits, prior, **options)["probability"].to_dict()
    shared.warn()
    probability = np.array([by_name[name] for name in fits])
    grids = [shared.draws[name] for name in fits]
    available = [len(chains) * len(draws) for chains, draws in grids]
    model, number = mix(probability, available, len(grids[probability.argmax()][0]), rng)

    source, chosen = np.zeros((2, *model.shape), int), {}
    for k, (name, (chains, draws)) in enumerate(zip(fits, grids)):
        chain, draw = np.divmod(number[model == k], len(draws))
        source[:, model == k] = chains[chain], draws[draw]
        chosen[name] = model == k
    coords = {dim: np.arange(size) for dim, size in zip(SAMPLE_DIMS, model.shape)}
    groups = {}
    for group, layouts in shared.layouts.items():
        groups[group] = xr.Dataset(coords=coords, attrs={"inference_library": "pymc_moms"})
        for layout in layouts:
            values = _gather(layout, shared.groups[group], chosen, source)
            layout.add_to(groups[group], values, SAMPLE_DIMS)
    stats = {"model": np.array(list(map(str, fits)))[model]}
    stats |= {"source_chain": source[0], "source_draw": source[1]}
    groups["sample_stats"] = xr.Dataset({k: (SAMPLE_DIMS, v) for k, v in stats.items()}, coords)
    return make_fit(groups | ({"observed_data": shared.observed} if shared.observed else {}))


def _gather(
    layout: Layout,
    datasets: Mapping[Any, xr.Dataset],
    chosen: Mapping[Any, np.ndarray],
    source: np.ndarray,
) -> np.ndarray:
    """One variable's averaged draws.

    `chosen` flags the places that each fit fills, and `source` has each place's chain and draw.
    """
    pieces = {}
    for name, places in chosen.items():
        if layout.name in datasets[name].data_vars:
            array = datasets[name][layout.name]
            labels = zip(SAMPLE_DIMS, source[:, places])
            at = {d: xr.Variable("_place", array.get_index(d).get_indexer(v)) for d, v in labels}
            array = array.isel(at).drop_vars(SAMPLE_DIMS, errors="ignore")
            pieces[name] = layout.arrange(array.rename(_place="draw"), ("draw",))
        else:
            pieces[name] = layout.fill
    values = np.empty((*source.shape[1:], *layout.shape), np.result_type(*pieces.values()))
    for name, piece in pieces.items():
        values[chosen[name]] = piece
    return values
