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
from pymc_moms.fit.descriptions import describe_family
from pymc_moms.fit.record import ModelDescription, Unselected
from pymc_moms.priors.selectable import describe_model
from pymc_moms.priors.spike_slab import SpikeSlab

ANCHOR_PRIOR = (31 / 3, 140 / 9)
"""An InverseGamma with mean 5/3 and variance 1/3, which keeps an anchor's loading away from 0."""
LONGEST_GAP = 6
_IMPOSSIBLE = 1e6


def partial_credit(
    responses: Any,
    factors: Any = 1,
    *,
    anchors: Any = None,
    select: bool = True,
    inclusion: Any = 0.5,
) -> pm.Model:
    """The paper's item-factor model: which items load on which factors?

    Answer k to item i has a probability proportional to ``exp(k loadings[i] @ theta[person] -
    thresholds[i, k])``. Traits, thresholds and free loadings have standard Normal priors. The d-th
    anchor item has a positive loading on factor d and none on later factors.

    Parameters
    ----------
    responses : table
        A row for each person and a column for each item, of whole numbers or ordered categoricals.
        Each item is counted from its lowest answer. A category that nobody chose keeps its place,
        and a missing answer (NaN) is left out of the likelihood.
    factors : int or list of str
        How many factors there are, or their names.
    anchors : list of str, optional
        One item for each factor, which should measure it well. By default the first items.
    select : bool
        False gives the full model, in which every free loading is in.
    inclusion : float, array or BetaBinomial
        The prior over the free loadings, as for `SpikeSlab`.

    Examples
    --------
    >>> answers = np.random.default_rng(0).integers(1, 5, size=(50, 6))
    >>> model = moms.models.partial_credit(answers, factors=2)
    """
    frame = as_frame(responses, "responses")
    answers = np.column_stack([_read_item(column) for _, column in frame.items()])
    items = list(frame.columns)
    names = (
        [f"F{d + 1}" for d in range(check_count("factors", factors))]
        if np.ndim(factors) == 0
        else list(map(str, factors))
    )
    if not 0 < len(names) < len(items):
        raise ValueError(
            f"`factors` must be fewer than the {len(items)} items, and there are {len(names)}."
        )
    anchors = (
        items[: len(names)]
        if anchors is None
        else [
            items[a] if isinstance(a, int) and str(a) not in items else str(a)
            for a in as_list(anchors)
        ]
    )
    require_columns(frame, anchors, "`anchors` names, but the responses lack,")
    if len(set(anchors)) != len(names) or len(anchors) != len(names):
        raise ValueError(
            f"`anchors` must name {len(names)} different items, one for each factor, not "
            f"{listing(anchors)}."
        )

    rows = [items.index(anchor) for anchor in anchors]
    diagonal, above = np.zeros((2, len(items), len(names)), bool)
    diagonal[rows], above[rows] = np.eye(len(names)), np.triu(np.ones((len(names),) * 2), 1)
    scores = _factor_scores(answers, rows)
    tops = np.nanmax(answers, axis=0).astype(int)
    steps = [(i, k) for i, top in enumerate(tops) for k in range(1, top + 1)]
    coords = {
        "item": items,
        "factor": names,
        "person": frame.index
        if frame.index.is_unique and frame.index.nlevels == 1
        else range(len(frame)),
        "step": [f"{items[i]}, {k}" for i, k in steps],
    }

    with pm.Model(coords=coords) as model:
        loadings = (
            _selected_loadings(diagonal, above, inclusion)
            if select
            else _full_loadings(diagonal, above)
        )
        # A start given as `initval` would keep PyMC from computing the log likelihood for LOO.
        theta = pm.CustomDist(
            "theta",
            dist=_standard_normal,
            support_point=lambda *_: pt.as_tensor(scores),
            dims=("person", "factor"),
        )
        thresholds = pm.Normal("thresholds", dims="step")
        table = pt.full((tops.max(), len(items)), _IMPOSSIBLE)[
            np.array(steps)[:, 1] - 1, np.array(steps)[:, 0]
        ].set(thresholds)
        person, item = np.nonzero(~np.isnan(answers))
        predictor, columns, observed = (
            theta @ loadings.T,
            [table[k] for k in range(tops.max())],
            answers,
        )
        if len(person) < answers.size:
            predictor, columns, observed = (
                predictor[person, item],
                [each[item] for each in columns],
                answers[person, item],
            )
        pm.CustomDist(
            "responses",
            predictor,
            *columns,
            logp=_log_chance,
            random=_draw_answers,
            dtype="int64",
            observed=observed.astype(np.int64),
        )
        if select:
            describe_model(loadings, _describe(answers, anchors))
    return model


def _describe(answers: np.ndarray, anchors: list[str]) -> ModelDescription:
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
    parts = [pm.InverseGamma.dist(*ANCHOR_PRIOR), pm.Normal.dist()]
    slab = pm.Mixture.dist(np.stack([diagonal, ~diagonal], axis=-1).astype(float), parts)
    return SpikeSlab(
        "loadings",
        slab,
        inclusion,
        always=diagonal.ravel(),
        never=above.ravel(),
        dims=("item", "factor"),
    )


def _full_loadings(diagonal: np.ndarray, above: np.ndarray) -> Any:
    free = ~diagonal & ~above
    loadings = pt.zeros(free.shape)[free].set(pm.Normal("free_loadings", shape=int(free.sum())))
    anchors = pm.InverseGamma("anchor_loadings", *ANCHOR_PRIOR, shape=diagonal.shape[1])
    return pm.Deterministic("loadings", loadings[diagonal].set(anchors), dims=("item", "factor"))


def _log_chance(answer: Any, predictor: Any, *thresholds: Any) -> Any:
    """Written elementwise, category by category, so that a flip touches one item's rows only."""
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
        values[given] = read_numbers(
            column[given].astype(object) if column.dtype == "category" else column[given]
        )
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
