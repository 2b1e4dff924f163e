"""A formula's terms as the ANOVA prior of Rouder et al. (2012) reads them."""

import functools
import itertools
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_moms.common.checks import as_list, check_positive, listing, suggestion, warn
from pymc_moms.data.frames import as_frame
from pymc_moms.formula.coding import row_products
from pymc_moms.formula.design import Design
from pymc_moms.formula.model_frame import ModelFrame
from pymc_moms.formula.syntax import Node
from pymc_moms.formula.terms import Block, Formula, requirements
from pymc_moms.formula.variables import Factor

SCALES = {"fixed": 0.5, "random": 1.0, "covariates": math.sqrt(2) / 4}
"""The default scale of each kind of term, as in R's BayesFactor package."""
FEW_VALUES = 8
"""A covariate with no more values than this may have been meant as a factor."""

_log = logging.getLogger("pymc")


class Effect(NamedTuple):
    """An ANOVA term. If random, it varies `by` a grouping, and its `variables` are its slope's."""

    variables: tuple[str, ...]
    by: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ":".join([*self.variables, *self.by])

    @property
    def key(self) -> tuple[frozenset[str], frozenset[str]]:
        return frozenset(self.variables), frozenset(self.by)


@functools.cache
def contrasts(levels: int) -> np.ndarray:
    """An orthonormal basis of the effects that sum to 0. Any other gives the same prior."""
    return scipy.linalg.helmert(levels).T


def _parts(name: str) -> frozenset[str]:
    return frozenset(name.replace("`", "").replace(" ", "").split(":"))


@dataclass
class Factorial:
    """The factors, covariates and terms of an ANOVA, with the prior scale of each term."""

    response: str
    rows: int
    factors: dict[str, Factor]
    """The fixed factors and the groupings."""
    covariates: dict[str, np.ndarray]
    """Centred, with a column for each of a basis."""
    fixed: list[Effect]
    random: list[Effect]
    scales: dict[Effect, float]

    def find(self, names: Any) -> list[Any]:
        """Terms as they are named here, whatever the spaces or the order in an interaction."""
        known = {_parts(each.name): each.name for each in [*self.fixed, *self.random]}
        return [known.get(_parts(n), n) if isinstance(n, str) else n for n in as_list(names)]

    def requirements(
        self, requires: Mapping[Any, Any] | None, heredity: bool
    ) -> dict[Any, list[Any]]:
        """The terms that each term requires, by `heredity` and by the user's `requires`."""
        terms = {each.name: frozenset(each.variables) for each in self.fixed}
        return requirements(terms, heredity, requires, self.find)

    def kind(self, effect: Effect) -> str:
        """The key of `SCALES` that applies to a term."""
        if effect.by:
            return "random"
        return "covariates" if self.covariates.keys() & set(effect.variables) else "fixed"

    def width(self, effect: Effect) -> int:
        """The number of a term's columns, for one level of its grouping."""
        return math.prod(
            len(self.factors[name].levels) - 1 if name in self.factors else len(self.basis(name))
            for name in effect.variables
        )

    def basis(self, name: str) -> np.ndarray:
        """The matrix from a variable's coefficients to the effects of its levels or slopes."""
        if name in self.covariates:
            return np.eye(self.covariates[name].shape[1])
        return contrasts(len(self.factors[name].levels))

    def columns(self, effect: Effect, rows: np.ndarray) -> np.ndarray:
        """A term's columns in some rows, without the dummies of its grouping."""
        parts = [
            self.covariates[name][rows]
            if name in self.covariates
            else self.basis(name)[self.factors[name].codes[rows]]
            for name in effect.variables
        ]
        return row_products(parts, len(rows))

    def cells(self, names: tuple[str, ...]) -> np.ndarray:
        """For each row, the number of its combination of levels among those that occur."""
        codes = np.zeros(self.rows, np.int64)
        for j, name in enumerate(names):
            codes = codes * len(self.factors[name].levels) + self.factors[name].codes
            codes = np.unique(codes, return_inverse=True)[1] if j else codes
        return codes

    def has_replicates(self, effect: Effect) -> bool:
        """Whether two rows share a cell of a term's factors and groupings."""
        return self.cells((*effect.by, *effect.variables)).max() + 1 < self.rows

    def to_levels(self, effect: Effect) -> tuple[list[str], np.ndarray]:
        """The label of each of a term's effects, and the matrix that takes coefficients to them."""
        ticks = [
            self.factors[name].levels if name in self.factors else range(len(self.basis(name)))
            for name in effect.variables
        ]
        parts = [
            [f"{name}[{tick}]" for tick in each] if len(each) > 1 else [name]
            for name, each in zip(effect.variables, ticks)
        ]
        matrix = np.ones((1, 1))
        for basis in map(self.basis, effect.variables):
            matrix = np.einsum("ac,bd->abcd", matrix, basis).reshape(len(matrix) * len(basis), -1)
        return [":".join(each) for each in itertools.product(*parts)], matrix

    def record(self) -> dict[str, Any]:
        """The prior and the terms' structure: the fields of a fit's `AnovaSlab`."""
        used = {name for effect in self.fixed for name in effect.variables}
        return {
            "description": self._describe_prior(),
            "scales": {effect.name: scale for effect, scale in self.scales.items()},
            "variables": [list(effect.variables) for effect in self.fixed],
            "levels": {name: each.levels for name, each in self.factors.items() if name in used},
            "random": [effect.name for effect in self.random],
            "response": self.response,
        }

    def _describe_prior(self) -> str:
        parts = []
        for kind in SCALES:
            own = {each.name: r for each, r in self.scales.items() if self.kind(each) == kind}
            if len(set(own.values())) == 1:
                own = {kind + " effects" * (kind != "covariates"): own.popitem()[1]}
            parts += [f"{scale:.3g} for {name}" for name, scale in own.items()]
        return f"the ANOVA priors of Rouder et al. (2012), with scale {', '.join(parts)}"

    def describe_random(self, unit: str) -> list[dict[str, str]]:
        """The fields of an `Unselected` for each scale of random terms, with SDs in `unit`."""
        by_scale: dict[float, list[str]] = {}
        for effect in self.random:
            by_scale.setdefault(self.scales[effect], []).append(effect.name)
        return [
            {
                "name": f"the random effects {', '.join(names)}",
                "spread": "each term's SD" + f", in units of {unit}," * bool(unit),
                "prior": f"the prior of {scale:.3g} sqrt(g), with g ~ InverseGamma(1/2, 1/2)",
            }
            for scale, names in by_scale.items()
        ]


def with_booleans(factors: Any, data: Any) -> list[str]:
    """The columns to read as factors: those named, and those of True and False."""
    kinds = {} if data is None else as_frame(data, "data").dtypes
    return [*as_list(factors), *(name for name, kind in kinds.items() if kind.kind == "b")]


def random_effects(formula: Formula) -> list[Effect]:
    """One effect for each random intercept and slope. ``(a | g)`` is ``(a || g)`` here."""
    return [
        Effect(tuple(each.name for each in term), block.by)
        for block in formula.random
        for term in [()] * block.intercept + block.terms
    ]


def with_subject(formula: Formula, subject: str | None) -> Formula:
    """Make the terms that hold the subject random, as R's BayesFactor package does."""
    if subject is None:
        return formula

    def is_subject(node: Node) -> bool:
        return any(each.kind == "name" and each.value == subject for each in node.walk())

    own = [term for term in formula.terms if any(map(is_subject, term))]
    slopes = [rest for term in own if (rest := tuple(v for v in term if not is_subject(v)))]
    return formula._replace(
        terms=[term for term in formula.terms if term not in own],
        random=[Block((subject,), True, slopes), *formula.random],
    )


def read_factorial(
    frame: ModelFrame | Design,
    scale: Any = None,
    subject: str | None = None,
    random_slopes: bool = True,
    within: Any = None,
) -> Factorial:
    """Sort a formula's terms into fixed and random effects, and give each its scale.

    With a `subject`, the formula comes from `with_subject`, and `random_slopes` adds the subjects'
    slopes for the factors that vary `within` them.
    """
    formula, random = frame.formula, random_effects(frame.formula)
    nodes = {each.name: each for each in formula._replace(offsets=[]).variables}
    values = {name: frame.variables.value(node) for name, node in nodes.items()}
    factors = {name: value for name, value in values.items() if isinstance(value, Factor)}
    numeric = {name: value for name, value in values.items() if not isinstance(value, Factor)}
    covariates = {name: _centred(nodes[name], value, frame) for name, value in numeric.items()}
    for name in formula.groupings:
        column = frame.table[name]
        if column.dtype != "category":
            raise ValueError(f"{name!r} is both a covariate and a grouping. Keep one of the two.")
        factors[name] = Factor(column.cat.codes.to_numpy(np.int64), list(column.cat.categories))
    if lone := [name for name, each in factors.items() if len(each.levels) < 2]:
        raise ValueError(f"{lone[0]!r} is constant: it has only one level. Remove it.")
    fixed = [Effect(tuple(v.name for v in term)) for term in formula.terms]
    response, rows = str(frame.response.name), len(frame.table)
    factorial = Factorial(response, rows, factors, covariates, fixed, random, {})

    _check_terms(factorial)
    if subject is not None:
        varying = _within_subjects(factorial, subject, within)
        if random_slopes and (slopes := _subject_slopes(factorial, subject, varying)):
            _log.info("Every model also has the slopes %s.", listing(each.name for each in slopes))
            random += slopes
    elif within is not None:
        raise ValueError("`within` names factors that vary within subjects, so it needs `subject`.")
    keys = [each.key for each in random]
    factorial.random = [each for j, each in enumerate(random) if each.key not in keys[:j]]
    factorial.scales = _read_scales(factorial, scale)
    return factorial


def _centred(node: Node, values: np.ndarray, frame: ModelFrame | Design) -> np.ndarray:
    """A covariate's centred columns, with a warning if its values look like a factor's codes."""
    fitted = frame.variables
    distinct, counts = np.unique(fitted.observed(values), return_counts=True)
    if len(distinct) == 1:
        raise ValueError(f"{node.name!r} is constant: it has only one level. Remove it.")
    few = len(distinct) <= FEW_VALUES
    numbered = (np.diff(distinct) == 1).all() and (counts == counts[0]).all()
    if node.kind == "name" and (few or numbered) and len(distinct) <= fitted.observations / 2:
        ends = f"{distinct[0]:g} to {distinct[-1]:g}"
        shown = ", ".join(f"{v:g}" for v in distinct) if few else ends
        is_anova = isinstance(frame, ModelFrame)  # A regression has no `subject`.
        grouping = f"subject={node.value!r}" if is_anova else f"write (1 | {node.source}) for it"
        people = f", or {grouping} if they are people" * (not few)
        warn(
            f"Column {node.value!r} has only the values {shown}, and is read as a slope. If they "
            f"are codes or conditions, pass factors=[{node.value!r}]{people}. If a slope is "
            f"meant, write I({node.source})."
        )
    values = values.reshape(len(values), -1)
    return values - fitted.mean(values)


def _check_terms(factorial: Factorial) -> None:
    """Refuse random slopes of covariates, and warn of interactions that lack a margin."""
    for effect in factorial.random:
        if slopes := [name for name in effect.variables if name in factorial.covariates]:
            raise ValueError(
                f"The ANOVA prior has no random slope for the covariate {listing(slopes)}. Name "
                "it in `factors` if it is one, or use models.regression with its default prior."
            )
    present = {frozenset(effect.variables) for effect in factorial.fixed}
    for effect in factorial.fixed:
        lower = [
            ":".join(v for v in effect.variables if v != name)
            for name in effect.variables
            if name in factorial.factors and frozenset(effect.variables) - {name} not in present
        ]
        if any(lower):
            warn(
                f"The term {effect.name!r} is the interaction alone: unlike in R's lm, it does not "
                f"stand in for {listing(lower)}, which the formula lacks. Join its variables with "
                "'*', or write a nested factor as (1 | a:b)."
            )


def _within_subjects(factorial: Factorial, subject: str, declared: Any) -> list[str]:
    """The fixed factors that vary within subjects."""
    subjects, within = factorial.factors[subject], []
    used = dict.fromkeys(name for effect in factorial.fixed for name in effect.variables)
    names = [name for name in used if name in factorial.factors]
    if unknown := [name for name in as_list(declared) if name not in names]:
        raise ValueError(
            f"`within` names {listing(unknown)}, which is no factor of the formula. "
            f"{suggestion(unknown[0], names)}"
        )
    first = np.unique(subjects.codes, return_index=True)[1]
    repeated = np.bincount(subjects.codes) > 1
    for name in names:
        codes = factorial.factors[name].codes
        varying = np.unique(subjects.codes[codes != codes[first][subjects.codes]])
        # A few subjects in two groups are a slip in the table, and no repeated measure.
        expected = 2 * len(varying) >= repeated.sum() > 0
        if expected if declared is None else name in as_list(declared):
            if not len(varying):
                raise ValueError(f"`within` names {name!r}, but no subject has two of its levels.")
            within.append(name)
        elif len(varying):
            raise ValueError(
                f"{name!r} is a between-subject factor, but {subject} "
                f"{listing(subjects.levels[s] for s in varying)} appears in several of its groups. "
                "Correct those rows, or give each person a label of their own. If the factor does "
                "vary within subjects, list all such factors in `within`."
            )
    between = [name for name in names if name not in within]
    shown = [", ".join(each) or "none" for each in (within, between)]
    _log.info("Within subjects: %s. Between subjects: %s.", *shown)
    return within


def _subject_slopes(factorial: Factorial, subject: str, within: list[str]) -> list[Effect]:
    """The subjects' slopes for within-subject terms, but for any confounded with the error."""
    parts = [tuple(name for name in each.variables if name in within) for each in factorial.fixed]
    slopes = [Effect(each, (subject,)) for each in dict.fromkeys(parts) if each]
    levels = {name: len(factor.levels) for name, factor in factorial.factors.items()}
    cells = {each: math.prod(levels[name] for name in each.variables) for each in slopes}
    most = np.bincount(factorial.factors[subject].codes).max()
    return [each for each in slopes if cells[each] < most or factorial.has_replicates(each)]


def _read_scales(factorial: Factorial, scale: Any) -> dict[Effect, float]:
    """Each term's prior scale, from the argument `scale`."""
    if not isinstance(scale, Mapping | pd.Series):
        scale = {} if scale is None else {"fixed": check_positive("scale", scale)}
    effects = [*factorial.fixed, *factorial.random]
    by_kind = dict(SCALES)
    by_term: dict[Effect, float] = {}
    for key, value in scale.items():
        named = [each for each in effects if [each.name] == factorial.find([key])]
        if not named and key not in SCALES:
            known = [*(each.name for each in effects), *SCALES]
            raise ValueError(f"`scale` names {key!r}, which is no term. {suggestion(key, known)}")
        value = check_positive(f"scale[{key!r}]", value)
        by_term |= dict.fromkeys(named, value)
        by_kind |= {} if named else {key: value}
    return {each: by_term.get(each, by_kind[factorial.kind(each)]) for each in effects}
