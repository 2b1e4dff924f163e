"""What `report` says of a comparison of models: the rows of its table, and its paragraph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_moms.results.tables import display

HEADER = ["Model", "Prior", "Posterior", "Bayes factor", "Log BF", "Log marginal likelihood"]
_STRENGTHS = ("weak", "moderate", "strong", "extreme")


def rows(table: pd.DataFrame) -> list[list[str]]:
    """The cells under `HEADER`."""
    cells = display.comparison_cells(table)
    logs = (
        map(display.plus_minus, cells[name], cells[f"{name}_mcse"]) for name in ("log_bf", "log_ml")
    )
    columns = _names(table), cells["prior"], cells["probability"], cells["bf"], *logs
    return list(map(list, zip(*columns)))


def paragraph(table: pd.DataFrame, notes: Mapping[str, Any]) -> str:
    """The priors, the result and the method. `notes` are the table's `attrs`, which may be lost."""
    errors = ", ± their Monte Carlo error" * bool(table["log_ml_mcse"].max() > 0)
    legend = f"Bayes factors are against {_names(table)[0]}. Logs are natural{errors}."
    return " ".join([_models(table, notes), *_result(table), *_method(table, notes), legend])


def strength(log_bf: float) -> str:
    """The usual word for so much evidence, for or against."""
    return _STRENGTHS[np.searchsorted(np.log(display.THRESHOLDS), abs(log_bf), side="right")]


def _names(table: pd.DataFrame) -> list[str]:
    return list(map(str, table.index))


def _models(table: pd.DataFrame, notes: Mapping[str, Any]) -> str:
    """The sentence on what was compared, and on the prior over it."""
    count, prior = len(table), table["prior"].to_numpy()
    data = f" of the same {notes['observations']:,} observations" if "observations" in notes else ""
    if not np.isclose(prior.sum(), 1, atol=0.01):
        return f"The table has {count} of the models{data} that were compared."
    which = (
        "equal prior probabilities" if np.ptp(prior) < 1e-12 else "the prior probabilities shown"
    )
    return f"The comparison had {count} model{'s' * (count > 1)}{data}, with {which}."


def _result(table: pd.DataFrame) -> list[str]:
    """The sentences on the best model, and on the evidence for it against the next."""
    probability = display.comparison_cells(table)["probability"][0]
    if len(table) > 1 and float(probability) == 1:
        probability = "above 0.99" if table["probability"].iloc[0] > 0.99 else "about 1"
    best = f"The most probable was {_names(table)[0]}, with posterior probability {probability}."
    if len(table) == 1:
        return [best]
    reverse = table.iloc[[1]].assign(log_bf=lambda row: -row["log_bf"])
    cells = {name: column[0] for name, column in display.comparison_cells(reverse).items()}
    log_bf, log = (
        reverse["log_bf"].iloc[0],
        display.plus_minus(cells["log_bf"], cells["log_bf_mcse"]),
    )
    size = f"log Bayes factor was {log}"
    if "e" not in cells["bf"]:
        size = f"Bayes factor was {cells['bf']} (log {log})"
    verdict = f"{strength(log_bf)} evidence for {_names(table)[0 if log_bf > 0 else 1]}"
    if abs(log_bf) <= 2 * reverse["log_bf_mcse"].iloc[0] and strength(log_bf) == "weak":
        verdict = "no evidence for either"
    return [best, f"Against the next, {_names(table)[1]}, its {size}, which is {verdict}."]


def _method(table: pd.DataFrame, notes: Mapping[str, Any]) -> list[str]:
    """The sentences on how the marginal likelihoods were found, and on what they assume."""
    text = "Marginal likelihoods were computed with pymc-moms"
    if "linear" in notes:
        linear = [name in notes["linear"] for name in _names(table)]
        ways = ["by bridge sampling"] * (not all(linear))
        ways += ["for linear models by integrating the coefficients out"] * any(linear)
        text += f", {', and '.join(ways)}"
    sentences = [f"{text}."]
    if improper := notes.get("improper"):
        priors = " and ".join(f"{name} ({prior})" for name, prior in improper.items())
        sentences.append(
            f"All models had the same improper prior on {priors}, so the marginal likelihoods "
            "share an arbitrary constant, which the Bayes factors lack."
        )
    for role, names in notes.get("potentials", {}).items():
        sentences.append(f"Potentials counted as part of the {role}: {', '.join(names)}.")
    return sentences
