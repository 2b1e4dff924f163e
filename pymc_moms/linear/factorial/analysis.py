"""`linear.anova`: from a formula to a fit, by the best method that the design allows."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_moms.common.checks import check_choice, check_count, check_flag, check_share
from pymc_moms.common.tasks import workers
from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.scheduler import estimate_choices
from pymc_moms.evidence.store import attach_estimator
from pymc_moms.evidence.table import EstimateTable
from pymc_moms.fit.groups import Fit, make_fit
from pymc_moms.fit.record import SelectionRecord, Unselected
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.fit.variables import read_variables
from pymc_moms.formula.factorial import Factorial, read_factorial, with_booleans, with_subject
from pymc_moms.formula.model_frame import ModelFrame
from pymc_moms.linear import output
from pymc_moms.linear.factorial import balanced, enumeration, sampler
from pymc_moms.linear.factorial.conditional import DesignSums, draw_effects, new_workspace
from pymc_moms.linear.factorial.enumeration import Enumeration, ModelDraws
from pymc_moms.linear.factorial.reduction import Reduced, reduce_rows
from pymc_moms.linear.factorial.stored import write_sums
from pymc_moms.linear.output import CHAINS
from pymc_moms.linear.problem import Rows, read_response
from pymc_moms.space.arguments import build_space
from pymc_moms.space.model_space import ModelSpace

LONGEST_ENUMERATION = 60.0
"""The longest enumeration that is chosen by default, in forecast seconds of one core."""
MOST_CELLS = 1024
_TAKEN = ("chain", "draw", "term", "beta", "beta_included", "intercept", "sigma", "cell_mean")

_log = logging.getLogger("pymc")


def anova(
    formula: str,
    data: Any,
    *,
    subject: str | None = None,
    factors: Any = None,
    random_slopes: bool = True,
    within: Any = None,
    scale: Any = None,
    inclusion: Any = 0.5,
    always: Any = None,
    never: Any = None,
    requires: Any = None,
    max_size: int | None = None,
    heredity: bool = True,
    missing: str = "raise",
    method: str = "auto",
    tolerance: float | None = None,
    draws: int = 1000,
    cores: int | None = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
) -> Fit:
    """The default Bayesian ANOVA of JASP and BayesFactor (Rouder et al., 2012).

    For between-subject, repeated-measures and mixed designs, with covariates and unequal or empty
    cells. Each fixed term may be in or out; random terms are in every model.

    Parameters
    ----------
    formula : str
        Such as ``"rt ~ group * cue * load + age + (1 | item)"``.
    data : DataFrame
        In long form: a row for each measurement. A subject may have several in a cell.
    subject : str, optional
        The column that says whose measurement a row is. Every model then has the subjects'
        intercepts, and their slopes for the terms that vary within subjects.
    factors : list of str, optional
        Numeric columns that are factors. Text, categorical and Boolean columns always are.
    random_slopes : bool
        False leaves out the subjects' slopes, as BayesFactor's ``anovaBF`` does.
    within : list of str, optional
        The factors that vary within subjects. By default, those that do so in at least half of the
        subjects who have several rows. It is an error for any other to vary within a subject.
    scale : float or dict, optional
        The prior's scale r for the fixed effects; or a dict whose keys are terms, or the kinds
        ``"fixed"`` (0.5 by default), ``"random"`` (1) and ``"covariates"`` (0.354).
    inclusion : float, array, dict or BetaBinomial
        The prior probability that a fixed term is in: one for all, one for each, or a dict by term.
    always : str or list of str, optional
        Terms that are in every model.
    never : str or list of str, optional
        Terms that are in no model.
    requires : dict, optional
        For a term, the terms that must be in whenever it is, beyond those of `heredity`.
    max_size : int, optional
        The most fixed terms in a model.
    heredity : bool
        Whether an interaction needs its lower-order terms.
    missing : {"raise", "drop"}
        Whether rows with missing values are refused or left out.
    method : {"auto", "enumerate", "sample"}
        By default it enumerates up to 65,536 models, unless sampling would save minutes.
    tolerance : float, optional
        The largest standard error of an enumerated model's log Bayes factor. By default 0.01, and
        down to 0.0002 where that is quick. A balanced design gets 0.00001.
    draws : int
        Posterior draws in each of 4 chains. For a sampled fit they also set the errors.
    cores : int, optional
        Threads to use; all cores by default.
    executor : concurrent.futures.Executor or Dask client, optional
        Runs the parts in place of the threads. The result is the same.
    random_seed : int or Generator, optional
        Makes the result reproducible.
    progressbar : bool
        Whether a long run shows its progress.

    Returns
    -------
    InferenceData or DataTree
        A fit for `summary`, `report`, `plot_means` and the other results. Its posterior has
        ``beta`` (each level's effect, and each slope), ``cell_mean``, ``intercept`` and ``sigma``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> data = X.assign(y=y, obese=X["BMI"] >= 30)
    >>> fit = moms.linear.anova("y ~ SEX * obese + BP", data, factors=["SEX"])
    >>> moms.summary(fit)["pip"].round(1).index.tolist()
    ['SEX', 'obese', 'SEX:obese', 'BP']
    """
    check_choice("method", method, ("auto", "enumerate", "sample"))
    draws, rng = check_count("draws", draws), np.random.default_rng(random_seed)
    tolerance = None if tolerance is None else check_share("tolerance", tolerance)
    if not isinstance(subject, str | None):
        raise TypeError(f"`subject` must be the name of a column, not a {type(subject).__name__}.")
    check_flag(
        "random_slopes",
        random_slopes,
        "To choose some, pass False and write them in the formula, as in (1 + A | subject).",
    )
    frame = ModelFrame(
        formula,
        data,
        missing=missing,
        factors=with_booleans(factors, data),
        extras={"subject": subject},  # Which keeps it out of `.`.
        additions=(),
        revise=lambda written: with_subject(written, subject),
    )
    if frame.formula.offsets:
        raise ValueError("An ANOVA takes no offset. Subtract it from the response: I(y - x) ~ a.")
    factorial = read_factorial(frame, scale, subject, random_slopes, within)
    response = read_response(frame.response)
    reduced = reduce_rows(factorial, response)
    levels = [factorial.to_levels(each) for each in factorial.fixed]
    space = build_space(
        [label for labels, _ in levels for label in labels],
        inclusion,
        groups=[each.name for each, (labels, _) in zip(factorial.fixed, levels) for _ in labels],
        requires=factorial.requirements(requires, heredity),
        always=factorial.find(always),
        never=factorial.find(never),
        max_size=max_size,
    )
    design, columns = reduced.design, len(space.term) + len(reduced.design.gram)
    rows = Rows(response, dropped=sum(frame.dropped.values()))
    output.check_memory(CHAINS, draws, 2 * columns, rows)

    models = None if method == "sample" else enumeration.list_models(space)
    if models is None and method == "enumerate":
        raise ValueError(
            f"There are more than {enumeration.MOST_MODELS:,} models to enumerate. Leave `method` "
            "at its default, which samples them; or set `max_size`."
        )
    # A prior that is too intricate to sum is refused here, before any long work.
    _ = space.marginal
    enumerated, estimator = None, None
    with workers(executor, cores) as pool:
        if models is not None and (quadrature := balanced.tabulate(design)) is not None:
            enumerated, drawn = enumeration.by_quadrature(
                quadrature, space, models, CHAINS * draws, rng
            )
        elif models is not None and (method == "enumerate" or _is_quick(design, models)):
            enumerated, drawn = enumeration.by_importance(
                design, space, models, tolerance, CHAINS * draws, pool, progressbar, rng
            )
        else:
            _log.info("Sampling over the models.")
            drawn, estimator = sampler.sample(design, space, CHAINS, draws, pool, progressbar, rng)
    weighed = enumerated if estimator is None else estimator.log_total
    fit = _build_fit(factorial, reduced, space, rows, formula, drawn, weighed, rng)
    if estimator is not None:
        table = EstimateTable(read_variables(fit))
        estimate_choices(estimator, table, cores=cores, executor=executor, progressbar=progressbar)
        attach_estimator(fit, estimator)
    return fit


def _is_quick(design: DesignSums, models: np.ndarray) -> bool:
    """Whether to enumerate. Sampling costs about as much as integrating 20 models for each term."""
    seconds = len(models) * enumeration.seconds_per_model(design)
    return seconds < LONGEST_ENUMERATION or len(models) < 20 * models.shape[1]


def _build_fit(
    factorial: Factorial,
    reduced: Reduced,
    space: ModelSpace,
    rows: Rows,
    formula: str,
    drawn: ModelDraws,
    weighed: Enumeration | Estimate | None,
    rng: np.random.Generator,
) -> Fit:
    """The fit in the user's units (docs/format.md), with a draw of the effects for each model.

    `weighed` has every model's weight; or, for a sampled fit, the log of their sum.
    """
    enumerated = weighed if isinstance(weighed, Enumeration) else None
    levels = [factorial.to_levels(each) for each in factorial.fixed]
    design, unit = reduced.design, reduced.unit
    effects = draw_effects(design, drawn.models, drawn.log_g, new_workspace(design), rng)
    effects = (effects * np.r_[unit[:-1], 1.0] / unit[-1]).reshape(CHAINS, -1, len(unit))
    by_term = [effects[..., design.term == t] @ matrix.T for t, (_, matrix) in enumerate(levels)]
    beta, intercept = np.concatenate(by_term, axis=2), effects[..., 0] + reduced.level
    models = drawn.models.reshape(CHAINS, -1, len(levels))

    slab, method = AnovaSlab(**factorial.record()), "moms" if enumerated is None else "enumeration"
    labels = [label for each, _ in levels for label in each]
    included, sigma = models[..., space.term].astype(np.int8), effects[..., -1].copy()
    posterior = {"beta": beta, "beta_included": included, "intercept": intercept, "sigma": sigma}
    random = [Unselected(**each) for each in factorial.describe_random("sigma")]
    fitted = replace(output.describe_model(rows, formula), random=random)
    record = SelectionRecord(
        space=space, prior=space.marginal.tolist(), slab=slab, method=method, fitted=fitted
    )
    stats = {"model_size": models.sum(axis=2)}
    groups = output.common_groups(record, labels, rows.response, posterior, stats)
    write_sums(groups, reduced, [matrix for _, matrix in levels], drawn.log_g)
    # A netCDF file's names can hold no slash, and a dimension cannot have a variable's name.
    cells = {k.replace("/", "_") + "_" * (k in _TAKEN): each for k, each in slab.levels.items()}
    if cells and math.prod(map(len, cells.values())) <= MOST_CELLS:
        means = slab.cell_means(space.term, intercept, beta, list(slab.levels))
        groups["posterior"]["cell_mean"] = ("chain", "draw", *cells), means
        groups["posterior"].coords.update(cells)
    groups["constant_data"].update(_codes(factorial, list(slab.levels)))
    if isinstance(weighed, Estimate):
        groups["constant_data"]["beta_log_total"] = weighed.value
        groups["constant_data"]["beta_log_total_mcse"] = weighed.error
    if enumerated is None:
        return make_fit(groups)

    listed, log_bf, error, probability = enumerated
    groups["enumeration"] = output.enumeration_group(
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
    return make_fit(groups | {"models": output.models_group(listed[order], len(order), **values)})


def _codes(factorial: Factorial, fixed: list[str]) -> dict[str, tuple]:
    """For `post_hoc`: each row's levels, and its subject if there is just that one grouping."""
    codes = {name: each.codes.astype(np.int32) for name, each in factorial.factors.items()}
    if not fixed:
        return {}
    found: dict[str, tuple] = {
        "beta_levels": (("row", "beta_factor"), np.column_stack([codes[name] for name in fixed]))
    }
    groupings = [each.by for each in factorial.random]
    for subject in {by[0] for by in groupings if len(by) == 1} - set(fixed):
        if all(set(by) - set(fixed) == {subject} for by in groupings):
            found["beta_subject"] = "row", codes[subject]
    return found
