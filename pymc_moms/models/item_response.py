"""The multidimensional generalized partial credit model, with selection over its loadings."""

import functools
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_moms.common.checks import as_list, check_count, listing
from pymc_moms.data.columns import read_numbers
from pymc_moms.data.frames import as_frame, require_columns
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.fit.slabs import describe_family
from pymc_moms.priors.selectable import describe_model
from pymc_moms.priors.spike_slab import SpikeSlab

ANCHOR_PRIOR = (31 / 3, 140 / 9)
"""An InverseGamma with mean 5/3 and variance 1/3, which keeps an anchor's loading away from 0."""
LONGEST_GAP = 6
"""More unchosen categories in a row than this suggest a code for a missing answer."""
_IMPOSSIBLE = 1e6
"""The threshold of a category that an item does not have."""


def partial_credit(
    responses: Any,
    factors: Any = 1,
    *,
    anchors: Any = None,
    select: bool = True,
    inclusion: Any = 0.5,
) -> pm.Model:
    """Build an item-factor model in which each loading may be in or out.

    This is the generalized partial credit model (Muraki, 1992) with several factors. Answer k to
    item i has a probability proportional to ``exp(k loadings[i] @ theta[person] - thresholds[i,
    k])``. Traits, thresholds and free loadings have standard Normal priors. The d-th anchor item
    has a positive loading on factor d and none on later factors.

    Parameters
    ----------
    responses : DataFrame, array or other table
        A row for each person and a column for each item, of whole numbers or ordered categoricals.
        Each item is counted from its lowest answer. A category that nobody chose keeps its place,
        and a missing answer (NaN) is left out of the likelihood.
    factors : int or list of str, default 1
        How many factors there are, or their names.
    anchors : list of str or int, optional
        One item for each factor, which should measure it well. By default the first items.
    select : bool, default True
        False gives the full model, in which every free loading is in.
    inclusion : float, array or BetaBinomial, default 0.5
        The prior probability that a free loading is in: one for all, or an item-by-factor array.

    Returns
    -------
    pymc.Model
        It has ``loadings`` by item and factor, ``theta`` by person and factor, and ``thresholds``.

    Examples
    --------
    >>> answers = np.random.default_rng(0).integers(1, 5, size=(50, 6))
    >>> model = moms.models.partial_credit(answers, factors=2)
    >>> model.coords["factor"]
    ('F1', 'F2')
    """
    frame = as_frame(responses, "responses")
    answers = np.column_stack([_read_item(column) for _, column in frame.items()])
    items = list(frame.columns)
    names, anchors = _read_factors(factors, anchors, frame)
    rows = [items.index(anchor) for anchor in anchors]
    diagonal, above = np.zeros((2, len(items), len(names)), bool)
    diagonal[rows], above[rows] = np.eye(len(names)), np.triu(np.ones((len(names),) * 2), 1)
    scores = _factor_scores(answers, rows)
    tops = np.nanmax(answers, axis=0).astype(int)
    steps = [(i, k) for i, top in enumerate(tops) for k in range(1, top + 1)]
    index = frame.index
    people = index if index.is_unique and index.nlevels == 1 else range(len(frame))
    labels = [f"{items[i]}, {k}" for i, k in steps]

    with pm.Model(coords=dict(item=items, factor=names, person=people, step=labels)) as model:
        if select:
            loadings = _selected_loadings(diagonal, above, inclusion)
        else:
            loadings = _full_loadings(diagonal, above)
        # A start given as `initval` would keep PyMC from computing the log likelihood for LOO.
        theta = pm.CustomDist(
            "theta",
            dist=_standard_normal,
            support_point=lambda *_: pt.as_tensor(scores),
            dims=("person", "factor"),
        )
        item, category = np.transpose(steps)
        table = pt.full((tops.max(), len(items)), _IMPOSSIBLE)
        table = table[category - 1, item].set(pm.Normal("thresholds", dims="step"))
        _observe(answers, theta @ loadings.T, [table[k] for k in range(tops.max())])
        if select:
            describe_model(loadings, _describe(answers, anchors))
    return model


def _read_factors(factors: Any, anchors: Any, frame: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The names of the factors, and of each one's anchor item."""
    if np.ndim(factors) == 0:
        factors = [f"F{d + 1}" for d in range(check_count("factors", factors))]
    names, items = list(map(str, factors)), list(frame.columns)
    if not 0 < len(names) < len(items):
        raise ValueError(
            f"`factors` must be fewer than the {len(items)} items, and there are {len(names)}."
        )
    anchors = items[: len(names)] if anchors is None else as_list(anchors)
    anchors = [items[a] if isinstance(a, int) and str(a) not in items else str(a) for a in anchors]
    require_columns(frame, anchors, "`anchors` names, but the responses lack,")
    if len(set(anchors)) != len(names) or len(anchors) != len(names):
        raise ValueError(
            f"`anchors` must name {len(names)} different items, one for each factor, not "
            f"{listing(anchors)}."
        )
    return names, anchors


def _observe(answers: np.ndarray, predictor: Any, thresholds: list[Any]) -> None:
    """Declare the answers that are not missing. `thresholds` has a vector for each category."""
    person, item = np.nonzero(~np.isnan(answers))
    if len(person) < answers.size:
        predictor, answers = predictor[person, item], answers[person, item]
        thresholds = [each[item] for each in thresholds]
    pm.CustomDist(
        "responses",
        predictor,
        *thresholds,
        logp=_log_probability,
        random=_draw_answers,
        dtype="int64",
        observed=answers.astype(np.int64),
    )


def _describe(answers: np.ndarray, anchors: list[str]) -> ModelDescription:
    """The model and its priors in words, for `report`."""
    standard, given = describe_family("normal", [0, 1]), int((~np.isnan(answers)).sum())
    return ModelDescription(
        model=f"a generalized partial credit model of {answers.shape[1]} items, on factors "
        f"anchored by {', '.join(anchors)}",
        rows=len(answers),
        totals={"answer": given, "missing answer": answers.size - given},
        dropped={},
        slab=f"{standard}, or for an anchor {describe_family('invgamma', ANCHOR_PRIOR)}",
        priors=[Unselected(name="each trait and threshold", prior=standard)],
    )


def _standard_normal(size: Any) -> Any:
    return pm.Normal.dist(size=size)


def _selected_loadings(diagonal: np.ndarray, above: np.ndarray, inclusion: Any) -> Any:
    """Declare the loadings: `diagonal` always in, `above` out, and the others selected."""
    parts = [pm.InverseGamma.dist(*ANCHOR_PRIOR), pm.Normal.dist()]
    slab = pm.Mixture.dist(np.stack([diagonal, ~diagonal], axis=-1).astype(float), parts)
    always, never, dims = diagonal.ravel(), above.ravel(), ("item", "factor")
    return SpikeSlab("loadings", slab, inclusion, always=always, never=never, dims=dims)


def _full_loadings(diagonal: np.ndarray, above: np.ndarray) -> Any:
    """Declare the loadings without selection."""
    free = ~diagonal & ~above
    loadings = pt.zeros(free.shape)[free].set(pm.Normal("free_loadings", shape=int(free.sum())))
    anchors = pm.InverseGamma("anchor_loadings", *ANCHOR_PRIOR, shape=diagonal.shape[1])
    return pm.Deterministic("loadings", loadings[diagonal].set(anchors), dims=("item", "factor"))


def _log_probability(answer: Any, predictor: Any, *thresholds: Any) -> Any:
    """Each answer's log probability: elementwise, so that a flip recomputes one item only."""
    logits = [k * predictor - threshold for k, threshold in enumerate(thresholds, start=1)]
    top = disconnected_grad(functools.reduce(pt.maximum, logits, 0.0))
    chosen = sum(pt.switch(pt.eq(answer, k), logit, 0.0) for k, logit in enumerate(logits, start=1))
    return chosen - top - pt.log(pt.exp(-top) + sum(pt.exp(logit - top) for logit in logits))


def _draw_answers(
    predictor: np.ndarray, *thresholds: np.ndarray, rng: Any = None, size: Any = None
) -> np.ndarray:
    logits = [0 * predictor, *(k * predictor - each for k, each in enumerate(thresholds, start=1))]
    shape = np.shape(predictor) if size is None else size
    return np.argmax([logit + rng.gumbel(size=shape) for logit in logits], axis=0)


def _read_item(column: pd.Series) -> np.ndarray:
    """An item's answers, counted from its lowest one, with NaN where there is none."""
    given, values = column.notna().to_numpy(), np.full(len(column), np.nan)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        values[given] = column.cat.codes[given]
    elif given.any():
        plain = column.astype(object) if column.dtype == "category" else column
        values[given] = read_numbers(plain[given])
    found = np.unique(values[given])
    if (odd := found[found % 1 != 0]).size:
        raise ValueError(
            f"Item {column.name!r} has the fractional answer {listing(odd, 3)}. Answers "
            "must be whole numbers or NaN."
        )
    if len(found) < 2:
        raise ValueError(
            f"Item {column.name!r} was answered alike by everyone, or by nobody, so it "
            "measures nothing. Remove it."
        )
    if np.diff(found).max() > LONGEST_GAP + 1:
        raise ValueError(
            f"Item {column.name!r} has the answers {listing(found.astype(int))}, with a wide gap. "
            "If one is a code for a missing answer, replace it with NaN; otherwise number the "
            "categories in steps of 1."
        )
    return values - found[0]


def _factor_scores(answers: np.ndarray, anchors: list[int]) -> np.ndarray:
    """Principal component scores, turned so that the anchors' loadings are triangular and positive.

    The posterior has minor modes in which a factor's free loadings all change sign against its
    anchor. Chains that start from here are in the major one.
    """
    scaled = np.nan_to_num((answers - np.nanmean(answers, axis=0)) / np.nanstd(answers, axis=0))
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    count, root = len(anchors), np.sqrt(len(answers))
    loadings = right[:count].T * singular[:count] / root
    rotation, triangle = np.linalg.qr(loadings[anchors].T)
    rotation = rotation * np.where(np.diag(triangle) < 0, -1, 1)
    return root * left[:, :count] @ rotation
