"""Predictions for new rows from a fit of `regression`."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moms._checks import check_share
from pymc_moms._compat import Fit, get_group
from pymc_moms._record import decode
from pymc_moms.models.families import FAMILIES
from pymc_moms.models.random_effects import variable_name
from pymc_moms.models.responses import read_trials
from pymc_moms.tables.columns import read_numbers
from pymc_moms.tables.formula import Design
from pymc_moms.tables.frames import as_column, as_frame, complete_rows, require_columns


def predict(
    fit: Fit,
    data: Any,
    *,
    prob: float = 0.95,
    random_effects: bool = True,
    offset: Any = None,
    trials: Any = None,
    random_seed: Any = 0,
) -> pd.DataFrame:
    """Model-averaged predictions for new rows, on the scale of the response.

    Parameters
    ----------
    fit
        A fit of a `regression` model, also after saving and loading.
    data : table
        The variables on the right side of the formula.
    prob : float
        The probability of the equal-tailed intervals.
    random_effects : bool
        False predicts for a level whose random effects are 0, and needs no grouping columns.
    offset, trials : column, optional
        Needed if the model was given these as arrays, and not by name or in its formula.
    random_seed : int or Generator
        For the simulated observations behind ``lower`` and ``upper``.

    Returns
    -------
    DataFrame
        ``mean`` with its interval ``mean_lower`` to ``mean_upper``, and ``lower`` and ``upper``
        for a new observation. For the ordinal family, each level's probability instead.
    """
    tail, constants = 0.5 * (1 - check_share("prob", prob)), get_group(fit, "constant_data")
    if constants is None or "regression_record" not in constants:
        raise ValueError(
            "`fit` is not of a models.regression model. For a linear fit use linear.predict."
        )
    record, frame = decode(constants["regression_record"].values), as_frame(data, "data")
    design, family = (
        Design.from_record(record["design"], constants["regression_table"].values),
        FAMILIES[record["family"]],
    )
    new = design.evaluate(frame, random_effects)
    shift = np.zeros(len(frame)) if new.offset is None else new.offset
    if (column := _column("offset", offset, record, frame)) is not None:
        shift = shift + read_numbers(column)
    column = _column("trials", trials, record, frame)
    counts = np.ones(len(frame), int) if column is None else read_trials(column)

    def draws(name: str) -> np.ndarray:
        values = get_group(fit, "posterior")[name].values
        return values.reshape(-1, *values.shape[2:])

    beta, rng, pieces = draws("beta"), np.random.default_rng(random_seed), []
    given = {name: draws(name) for name in family.parameters}
    for rows in np.array_split(np.arange(len(frame)), len(frame) * len(beta) // 2_000_000 + 1):
        predictor = new.matrix[rows] @ beta.T + shift[rows, None] + given.get("intercept", 0.0)
        for term in new.random:
            effects = draws(variable_name(term)).reshape(len(beta), len(term.levels), -1)
            predictor += np.einsum("dre,re->rd", effects[:, term.codes[rows]], term.matrix[rows])
        given["trials"] = counts[rows, None]
        means = family.mean(predictor, given)
        if family.draw is None:
            pieces.append(means.mean(axis=1))
        else:
            ends = np.quantile(
                family.draw(rng, means, given), [tail, 1 - tail], axis=1, method="inverted_cdf"
            )
            pieces.append(
                np.column_stack(
                    [means.mean(axis=1), *ends, *np.quantile(means, [tail, 1 - tail], axis=1)]
                )
            )
    names = (
        record["levels"]
        if record["family"] == "ordinal"
        else ["mean", "lower", "upper", "mean_lower", "mean_upper"]
    )
    return pd.DataFrame(np.vstack(pieces), index=frame.index, columns=names)


def _column(name: str, given: Any, record: dict[str, Any], frame: pd.DataFrame) -> pd.Series | None:
    """The offset or trials of the new rows: as given, or else from where the model took them."""
    source = record[name] if given is None else given
    if source is False:
        return None
    if source is True:
        raise ValueError(
            f"The model was given `{name}` as an array, so pass `{name}` for the new rows too."
        )
    if isinstance(source, str) and source.isdigit() and source not in frame:
        source = int(source)
    if isinstance(source, str):
        require_columns(frame, [source], "The new data lack")
        source = frame[source]
    column = as_column(
        np.full(len(frame), source) if np.ndim(source) == 0 else source, name, frame, True
    )
    complete_rows([column.to_frame()], None)
    return column
