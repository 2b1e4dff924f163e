"""The records that travel inside a fit and describe its model (docs/format.md).

Each is a frozen dataclass, stored as JSON. Fields that are None are left out of the JSON.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Self

import numpy as np

from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.slabs import SPECIAL_SLABS, DistributionSlab, Slab
from pymc_moms.space.model_space import ModelSpace

FORMAT_VERSION = 2
SUFFIX = "_moms"
"""A variable's record is stored in ``constant_data``, under its name with this ending."""


@dataclass(frozen=True)
class Unselected:
    """A parameter or random effect that is in every model, in words."""

    name: str
    prior: str | None = None
    variable: str | None = None
    """Its name in the PyMC model."""
    spread: str | None = None
    """What has the prior, in a random effect: "their SD", for example."""


@dataclass(frozen=True)
class ModelDescription:
    """What the function that built a model says of it, for `report`."""

    family: str | None = None
    link: str | None = None
    formula: str | None = None
    model: str | None = None
    """A model other than a regression, in words."""
    rows: int | None = None
    dropped: dict[str, int] | None = None
    """The number of rows left out, by the reason."""
    imputed: str | None = None
    """What was assumed of missing predictors, in whole sentences."""
    totals: dict[str, float] | None = None
    """Counts such as of trials or events, by their noun."""
    weights: str | bool | None = None
    case_weights: str | bool | None = None
    """Where weights that count cases came from. Those of `weights` divide the error variance."""
    offset: Any = None
    slab: str | None = None
    """In words, where the record has no `Slab`."""
    elements: str | None = None
    """What has the slab, if not coefficients: any whole sentences, and then the next's subject."""
    random: list[Unselected] | None = None
    priors: list[Unselected] | None = None


class _Stored:
    """A dataclass that a fit can hold, as the character codes of its JSON."""

    def to_codes(self) -> np.ndarray:
        return encode(_to_json(self))

    @classmethod
    def from_codes(cls, codes: np.ndarray) -> Self:
        return _from_json(cls, decode(codes))


@dataclass(frozen=True, kw_only=True)
class Record(_Stored):
    """What a fit says of any selectable variable. Each kind of variable has a subclass."""

    kind: str
    prior: list[float]
    """The marginal prior probability of each term or subspace."""
    position: int = 0
    """The variable's place in its model."""
    indicator: str | None = None
    """The Bernoulli variable of a ``z * b`` model."""
    likelihood: dict[str, str] | None = None
    """The family of each observed variable that depends on this one."""
    log_density: list[dict[str, Any]] | None = None
    """The model's log density at a few points, which tells it from another model."""
    fitted: ModelDescription | None = None

    def needed_draws(self, name: str) -> set[str]:
        """The names that the posterior must hold for the variable `name` to be read."""
        return {name, self.indicator or name}


@dataclass(frozen=True, kw_only=True)
class SelectionRecord(Record):
    """The record of a variable whose terms are each in or out."""

    kind: str = "selection"
    space: ModelSpace
    joint: bool = True
    """Whether `space` is the prior of whole models, or only matches its marginals."""
    slab: Slab | None = None
    """None if it is no standard distribution."""
    g: float | str | None = None
    """Under `GPrior`: the value of g, or its prior in words."""
    method: str | None = None
    """How a fit of `pymc_moms.linear` was made. Other fits have none."""
    design: dict[str, Any] | None = None
    """A linear fit's formula, as `Design.from_record` reads it."""
    weights: str | bool | None = None
    """In a linear fit: the weights' column, or whether there were any."""

    def to_codes(self) -> np.ndarray:
        # The format requires this key, even where it is null.
        return encode({"slab": None} | _to_json(self))

    def describe_slab(self) -> str:
        """The prior of the included coefficients, in words."""
        if self.slab is None:
            return (self.fitted and self.fitted.slab) or "the prior that the model gave them"
        if isinstance(self.g, str):
            return f"{self.slab.describe()}, where g had {self.g}"
        return self.slab.describe() + ("" if self.g is None else f" with g = {self.g:.8g}")


@dataclass(frozen=True, kw_only=True)
class SubspacesRecord(Record):
    """The record of a variable whose elements each lie in one of several subspaces."""

    kind: str = "subspaces"
    labels: list[str]

    def needed_draws(self, name: str) -> set[str]:
        return {name, f"{name}_subspace"}


@dataclass(frozen=True, kw_only=True)
class ExactTestRecord(Record):
    """The record of the effect in a test of `stats`, with all that its Bayes factors depend on."""

    kind: str = "test"
    prior: list[float] = field(default_factory=lambda: [0.5])
    """The prior probability of the first hypothesis of a comparison, against the second."""
    test: str
    """One of "t", "correlation", "proportion" or "contingency"."""
    statistics: dict[str, Any]
    scale: float
    """The scale of the effect's prior, or a table's concentration."""
    effect: str
    """The effect, in words."""
    null: float = 0.0
    """The effect under the point null."""
    alternative: str = "two-sided"
    interval: list[float | None] | None = None
    """The ends of an interval null. JSON has no infinity, so an infinite end is None."""

    @property
    def ends(self) -> tuple[float, float] | None:
        """The ends of the interval null as numbers, if there is one."""
        if self.interval is None:
            return None
        lower, upper = self.interval
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    @property
    def comparisons(self) -> list[tuple[str, str]]:
        """The two hypotheses of each row of the summary."""
        if self.interval is None:
            return [("alternative", "point")]
        return [("alternative", "null"), ("alternative", "point"), ("null", "point")]


@dataclass(frozen=True)
class RegressionRecord(_Stored):
    """What `models.predict` needs of a `models.regression`."""

    design: dict[str, Any]
    family: str
    link: str | None = None
    levels: list[str] = field(default_factory=list)
    offset: Any = False
    """Where the argument came from: a column's name, a number, True for an array, or False."""
    trials: Any = False
    heterogeneity: bool | None = None
    """With known standard errors: whether there is a residual SD beside them."""
    strata: list[list[str]] | None = None
    """In a Cox model, each stratum's level of every variable in ``strata()``."""
    conditions: dict[str, str] | None = None
    """Digests of what the likelihood takes as given, which compared fits must share."""


@dataclass(frozen=True)
class NetworkRecord(_Stored):
    """The kind of a network's nodes, and their names."""

    kind: str
    nodes: list[str]


def _to_json(value: Any) -> Any:
    """A record as nested dicts and lists, without the fields that are None."""
    if isinstance(value, ModelSpace):
        return value.to_record()
    if is_dataclass(value):
        items = ((each.name, getattr(value, each.name)) for each in fields(value))
        return {name: _to_json(each) for name, each in items if each is not None}
    return list(map(_to_json, value)) if isinstance(value, list) else value


def _from_json(cls: Any, data: Mapping[str, Any]) -> Any:
    """A dataclass from its JSON. Unknown keys, which a later release may add, are ignored."""
    return cls(**{each.name: data[each.name] for each in fields(cls) if each.name in data})


def encode(data: Mapping[str, Any]) -> np.ndarray:
    """JSON as character codes, because `pm.sample` copies only numeric data into a fit."""
    text = json.dumps({"format": FORMAT_VERSION, **data}, separators=(",", ":"))
    return np.frombuffer(text.encode("ascii"), dtype=np.uint8).copy()


def decode(codes: np.ndarray) -> dict[str, Any]:
    """The JSON that `encode` stored. A newer format is refused."""
    data = json.loads(np.asarray(codes).astype(np.uint8).tobytes())
    if data["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This fit has format version {data['format']}, and this release of pymc-moms reads "
            f"up to version {FORMAT_VERSION}. Upgrade pymc-moms."
        )
    return data


def read_record(codes: np.ndarray) -> Record:
    """A selectable variable's record, from its stored form."""
    data = decode(codes)
    if fitted := data.get("fitted"):
        for key in fitted.keys() & {"random", "priors"}:
            fitted[key] = [_from_json(Unselected, each) for each in fitted[key]]
        data["fitted"] = _from_json(ModelDescription, fitted)
    if data["kind"] == SubspacesRecord.kind:
        return _from_json(SubspacesRecord, data)
    if data["kind"] == ExactTestRecord.kind:
        return _from_json(ExactTestRecord, data)
    if slab := data["slab"]:
        data["slab"] = _from_json(SPECIAL_SLABS.get(slab["family"], DistributionSlab), slab)
    return _from_json(SelectionRecord, data | {"space": ModelSpace.from_record(data["space"])})


def read_regression(fit: Fit) -> RegressionRecord | None:
    """The record of a fit of `models.regression`, or None for any other fit."""
    constants = get_group(fit, "constant_data")
    if constants is None or "regression_record" not in constants:
        return None
    return RegressionRecord.from_codes(constants["regression_record"].values)


def stored_records(fit: Fit) -> dict[str, np.ndarray]:
    """The character codes of each selectable variable's record, by its name."""
    constants = get_group(fit, "constant_data")
    return {
        str(name).removesuffix(SUFFIX): codes.values
        for name, codes in ({} if constants is None else constants.data_vars).items()
        if str(name).endswith(SUFFIX) and codes.ndim == 1 and codes.values[0] == ord("{")
    }


def is_test(fit: Fit) -> bool:
    """Whether the fit is of a test in `stats`."""
    records = list(stored_records(fit).values())
    return len(records) == 1 and decode(records[0])["kind"] == ExactTestRecord.kind


def refuse_test(fit: Fit, lacks: str) -> None:
    """Raise if the fit is of a test in `stats`, which `lacks` what the caller needs."""
    if is_test(fit):
        raise ValueError(
            f"The fit is of a test in moms.stats, which has no {lacks}. Read it with `summary`, "
            "`estimates`, `report` or `sensitivity`. For other hypotheses, run the test again with "
            "another `alternative` or `interval`."
        )


def read_records(fit: Fit, required: bool = True) -> dict[str, Record]:
    """Each selectable variable's record by its name, in the model's order."""
    found = {name: read_record(codes) for name, codes in stored_records(fit).items()}
    if required and not found:
        raise ValueError(
            "`fit` describes no selectable variable. Its model needs a SpikeSlab, JZS, GPrior or "
            "Subspaces prior, or a MoMS step with `indicators`, and it must keep its "
            "`constant_data` group. If there is nothing to select, use `estimates` or az.summary "
            "for the parameters, and `marginal_likelihood` or `compare` for the evidence."
        )
    return dict(sorted(found.items(), key=lambda item: item[1].position))
