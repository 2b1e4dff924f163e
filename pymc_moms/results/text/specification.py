"""What was fitted, in words: the likelihood, the data, and the parts that every model has."""

import contextlib
from collections.abc import Sequence

from pymc_moms.fit.groups import get_group
from pymc_moms.fit.record import Record, decode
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
        fitted = variable.record.get("fitted") or _recover(variable)
        sentences += [*_model(fitted), *_data(fitted)] if fitted else _likelihood(variable)
        sentences += _unselected(variable, fitted)
    return list(dict.fromkeys(sentences))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _model(fitted: Record) -> list[str]:
    text = fitted.get("model") or f"a regression of the {fitted['family']} family"
    text += f" with the {fitted['link']} link" if fitted.get("link") else ""
    text += f", with the formula {fitted['formula']}" if fitted.get("formula") else ""
    text += f", and {_column(fitted['offset'])} as an offset" if fitted.get("offset") else ""
    return [f"The model was {text}."]


def _column(source: str | bool) -> str:
    return f"the column {source}" if isinstance(source, str) else "given values"


def _data(fitted: Record) -> list[str]:
    if "rows" not in fitted:
        return []
    text = f"It used {_count(fitted['rows'], 'row')}"
    if totals := [_count(number, noun) for noun, number in fitted.get("totals", {}).items()]:
        text += f" with {' and '.join(totals)}"
    if "dropped" in fitted:
        parts = [
            f"{count:,} {'was' if count == 1 else 'were'} dropped for {reason}"
            for reason, count in fitted["dropped"].items()
            if count
        ]
        text += f"; {' and '.join(parts) or 'none were dropped'}"
    sentences = [f"{text}."]
    if weights := fitted.get("weights"):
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
        for name, family in variable.record.get("likelihood", {}).items()
    ]


def _unselected(variable: Variable, fitted: Record) -> list[str]:
    # `pm.do` and `pm.observe` turn a parameter into data, after the model was described.
    data = {*variable.constants, *(get_group(variable.fit, "observed_data") or ())}

    def prior(part: Record) -> str:
        return "a fixed value" if part.get("variable") in data else part["prior"]

    sentences = [
        f"Every model had {each['name']}"
        + (f", Normal with mean 0; {each['spread']} had {prior(each)}." if "prior" in each else ".")
        for each in fitted.get("random", ())
    ]
    if others := [f"{each['name']} had {prior(each)}" for each in fitted.get("priors", ())]:
        sentences.append(f"Of the other parameters, {'; '.join(others)}.")
    return sentences


def _recover(variable: Variable) -> Record:
    """As much as a fit holds elsewhere, if its record has no ``fitted``."""
    record, constants = variable.record, variable.constants
    observed = get_group(variable.fit, "observed_data") or {}
    if "method" in record:
        found = {"family": "gaussian", "link": "identity", "weights": record.get("weights")}
        found |= {"rows": observed["y"].size} if "y" in observed else {}
        return found | {"formula": _design(record)["formula"] if "design" in record else None}
    if variable.name == "beta" and "regression_record" in constants:
        saved = decode(constants["regression_record"].values)
        design = _design(saved)
        return {
            "family": saved["family"],
            "link": saved.get("link", _OLD_LINKS.get(saved["family"], "logit")),
            "formula": design["formula"],
            "offset": saved.get("offset"),
            "rows": len(constants["regression_table"]),
            "random": [
                {"name": f"random effects by {by}, whose prior the fit does not record"}
                for by in dict.fromkeys(":".join(each["by"]) for each in design.get("random", ()))
            ],
        }
    if variable.name == "edge" and "network_record" in constants:
        saved = decode(constants["network_record"].values)
        return {"model": f"a network of {len(saved['nodes'])} {saved['kind']} nodes"}
    return {}


def _design(record: Record) -> Record:
    """In today's format, if it can be read."""
    if "terms" not in record["design"]:
        from pymc_moms.formula.migration import upgrade

        with contextlib.suppress(ValueError):
            return upgrade(record["design"])[0]
    return record["design"]
