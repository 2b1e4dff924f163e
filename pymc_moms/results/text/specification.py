"""What was fitted, in words: the likelihood, the data, and the parts that every model has."""

import contextlib
from collections.abc import Sequence
from typing import Any

from pymc_moms.fit.groups import get_group
from pymc_moms.fit.record import (
    ModelDescription,
    NetworkRecord,
    RegressionRecord,
    SelectionRecord,
    Unselected,
)
from pymc_moms.fit.variables import Variable

# A record that names no link is older than the choice of one. Its other families had the logit.
_OLD_LINKS = {
    **dict.fromkeys(["gaussian", "student-t"], "identity"),
    **dict.fromkeys(["poisson", "negative-binomial"], "log"),
}


def describe(variables: Sequence[Variable]) -> list[str]:
    """Sentences. Variables that serve one likelihood say so once."""
    sentences = []
    for variable in variables:
        fitted = variable.record.fitted or _recover(variable)
        if fitted is None:
            sentences += _likelihood(variable)
        else:
            sentences += [*_model(fitted), *_data(fitted), *_unselected(variable, fitted)]
    return list(dict.fromkeys(sentences))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _model(fitted: ModelDescription) -> list[str]:
    text = fitted.model or f"a regression of the {fitted.family} family"
    text += f" with the {fitted.link} link" if fitted.link else ""
    text += f", with the formula {fitted.formula}" if fitted.formula else ""
    text += f", and {_column(fitted.offset)} as an offset" if fitted.offset else ""
    return [f"The model was {text}."]


def _column(source: str | bool) -> str:
    return f"the column {source}" if isinstance(source, str) else "given values"


def _data(fitted: ModelDescription) -> list[str]:
    if fitted.rows is None:
        return []
    text = f"It used {_count(fitted.rows, 'row')}"
    if totals := [_count(number, noun) for noun, number in (fitted.totals or {}).items()]:
        text += f" with {' and '.join(totals)}"
    if fitted.dropped is not None:
        parts = [
            f"{count:,} {'was' if count == 1 else 'were'} dropped for {reason}"
            for reason, count in fitted.dropped.items()
            if count
        ]
        text += f"; {' and '.join(parts) or 'none were dropped'}"
    sentences = [f"{text}."]
    if weights := fitted.weights:
        sentences.append(
            f"The rows had {_column(weights)} as weights, which divide the error variance."
        )
    return sentences


def _likelihood(variable: Variable) -> list[str]:
    """Of a model that the user wrote, where only the observed variables are known."""
    observed = get_group(variable.fit, "observed_data")
    return [
        f"The likelihood of {name} was {family}"
        + (f", for {_count(observed[name].size, 'value')}." if name in (observed or ()) else ".")
        for name, family in (variable.record.likelihood or {}).items()
    ]


def _unselected(variable: Variable, fitted: ModelDescription) -> list[str]:
    # `pm.do` and `pm.observe` turn a parameter into data, after the model was described.
    data = {*variable.constants, *(get_group(variable.fit, "observed_data") or ())}

    def prior(part: Unselected) -> str:
        return "a fixed value" if part.variable in data else str(part.prior)

    sentences = [
        f"Every model had {each.name}"
        + (f", Normal with mean 0; {each.spread} had {prior(each)}." if each.prior else ".")
        for each in fitted.random or ()
    ]
    if others := [f"{each.name} had {prior(each)}" for each in fitted.priors or ()]:
        sentences.append(f"Of the other parameters, {'; '.join(others)}.")
    return sentences


def _recover(variable: Variable) -> ModelDescription | None:
    """As much as an older fit holds elsewhere, if its record has no description of the model."""
    record, constants = variable.record, variable.constants
    observed = get_group(variable.fit, "observed_data") or {}
    if isinstance(record, SelectionRecord) and record.method:
        return ModelDescription(
            family="gaussian",
            link="identity",
            formula=None if record.design is None else _upgraded(record.design)["formula"],
            rows=observed["y"].size if "y" in observed else None,
            weights=record.weights,
        )
    if variable.name == "beta" and "regression_record" in constants:
        saved = RegressionRecord.from_codes(constants["regression_record"].values)
        design = _upgraded(saved.design)
        return ModelDescription(
            family=saved.family,
            link=saved.link or _OLD_LINKS.get(saved.family, "logit"),
            formula=design["formula"],
            offset=saved.offset,
            rows=len(constants["regression_table"]),
            random=[
                Unselected(f"random effects by {by}, whose prior the fit does not record")
                for by in dict.fromkeys(":".join(each["by"]) for each in design.get("random", ()))
            ],
        )
    if variable.name == "edge" and "network_record" in constants:
        network = NetworkRecord.from_codes(constants["network_record"].values)
        return ModelDescription(model=f"a network of {len(network.nodes)} {network.kind} nodes")
    return None


def _upgraded(design: dict[str, Any]) -> dict[str, Any]:
    """A saved design in today's format, if it can be read."""
    if "terms" not in design:
        from pymc_moms.formula.migration import upgrade

        with contextlib.suppress(ValueError):
            return upgrade(design)[0]
    return design
