"""What `predict` gives for a Cox model: relative hazards, or survival by Breslow's baseline."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_moms.common.checks import listing, warn
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import RegressionRecord, read_records
from pymc_moms.formula.design import Design, Rows
from pymc_moms.models.risk_sets import RiskSets, Spells
from pymc_moms.models.survival import SPELLS
from pymc_moms.priors.graphs import python_function

Predictor = Callable[[Rows, slice, slice], np.ndarray]
"""The linear predictor without offsets, in a range of some rows and a range of the draws."""
_BATCH = 2_000_000


class CoxFit:
    """A fit of the Cox family, with the rows that it was fitted to."""

    def __init__(
        self, fit: Fit, record: RegressionRecord, design: Design, predictor: Predictor
    ) -> None:
        self.fit, self.strata, self.design, self.predictor = fit, record.strata, design, predictor
        *columns, self.offset = get_group(fit, "constant_data")[SPELLS].values.T
        self.spells = Spells(*columns)
        self.fitted = design.evaluate(design.table)
        self.draws = predictor(self.fitted, slice(1), slice(None)).shape[1]

    def predict(
        self, new: Rows, offset: np.ndarray, frame: pd.DataFrame, times: Any, tail: float
    ) -> pd.DataFrame:
        """The table of `predict` for the rows `frame`, which the design codes as `new`."""
        if times is not None:
            return pd.DataFrame(self._survival(new, offset, frame, times), frame.index, times)
        names = ["mean", "mean_lower", "mean_upper"]
        return pd.DataFrame(self._hazards(new, offset, tail), frame.index, names)

    def _hazards(self, new: Rows, offset: np.ndarray, tail: float) -> np.ndarray:
        """By row, the mean and interval of the hazard over that at the fitted rows' means."""
        mean = self.design.variables.mean
        new, offset = new._replace(matrix=new.matrix - mean(self.fitted.matrix)), offset[:, None]
        pieces = []
        for rows in _batches(len(offset), self.draws):
            ratio = np.exp(
                self.predictor(new, rows, slice(None)) + offset[rows] - mean(self.offset)
            )
            pieces.append([ratio.mean(axis=1), *np.quantile(ratio, [tail, 1 - tail], axis=1)])
        return np.hstack(pieces).T

    def _survival(
        self, new: Rows, offset: np.ndarray, frame: pd.DataFrame, times: np.ndarray
    ) -> np.ndarray:
        """By row and time, the mean over draws of exp(−cumulative hazard)."""
        if any(each.fitted and each.fitted.imputed for each in read_records(self.fit).values()):
            raise ValueError(
                "`times` needs a baseline hazard, which cannot be estimated from a Cox fit with "
                'imputed predictors. Leave `times` out, or use family="weibull".'
            )
        sets, strata = RiskSets(self.spells), self._strata(frame)
        self._warn_of_follow_up(strata, times)
        batches = _batches(self.draws, max(len(self.offset), len(offset)))
        width = min(batches[0].stop, self.draws)
        graph = pt.tensor(dtype="float64", shape=(width, len(self.offset)))
        log_increments = python_function([graph], sets.log_increments(graph))
        total = np.zeros((len(offset), len(times)))
        for draws in batches:
            fitted = self.predictor(self.fitted, slice(None), draws).T + self.offset
            steps = log_increments(np.resize(fitted, graph.type.shape))[: len(fitted)]
            log_hazard = self.predictor(new, slice(None), draws) + offset[:, None]
            for stratum in np.unique(strata):
                rows, own = strata == stratum, sets.stratum == stratum
                before = np.pad(steps[:, own], [(0, 0), (1, 0)], constant_values=-np.inf)
                passed = np.searchsorted(sets.time[own], times, side="right")
                for j, baseline in enumerate(np.logaddexp.accumulate(before, axis=1).T[passed]):
                    with np.errstate(over="ignore"):
                        total[rows, j] += np.exp(-np.exp(log_hazard[rows] + baseline)).sum(axis=1)
        return total / self.draws

    def _strata(self, frame: pd.DataFrame) -> np.ndarray:
        """The stratum of each new row."""
        if self.strata is None:
            return np.zeros(len(frame), int)
        known = {tuple(each): code for code, each in enumerate(self.strata)}
        labels = self.design.evaluate_addition("strata", frame)
        if unseen := [":".join(each) for each in dict.fromkeys(labels) if each not in known]:
            raise ValueError(
                f"{labels.name} has the level {listing(unseen)}, unseen in the fit, so it has no "
                "baseline hazard. Recode or remove those rows."
            )
        return np.array([known[each] for each in labels])

    def _warn_of_follow_up(self, strata: np.ndarray, times: np.ndarray) -> None:
        last = pd.Series(self.spells.stop).groupby(self.spells.stratum.astype(int)).max()
        if times.max() > (shortest := last[np.unique(strata)].min()):
            warn(
                f"`times` goes past {shortest:g}, where the follow-up ended"
                f"{' in one stratum' * (self.strata is not None)}. A Cox model says nothing of "
                "later times, and the curve stays at its last value."
            )


def _batches(count: int, each: int) -> list[slice]:
    """Ranges of so many items, with `each` values for an item, that fit in memory."""
    step = max(_BATCH // each, 1)
    return [slice(start, start + step) for start in range(0, count, step)]
