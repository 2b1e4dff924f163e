"""A fit's parameters by name: as the tables print them, or as elements of its posterior."""

import itertools
import re
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pymc_moms.common.checks import listing, suggestion
from pymc_moms.fit.designs import regression_design
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.record import read_regression, stored_records
from pymc_moms.fit.slabs import AnovaSlab
from pymc_moms.fit.variables import read_test, read_variables
from pymc_moms.formula.coding import CodedTerm
from pymc_moms.hypotheses.regions import Element
from pymc_moms.linear.prediction import read_design

Combination = dict[Element, float]
"""A linear combination, as the weight of each element."""

_MOST_SUGGESTED = 2000


def _tick(text: str) -> str:
    """A level without quotes and outer spaces, and a number in one spelling."""
    text = text.strip().strip("'\"")
    try:
        return repr(float(text))
    except ValueError:
        return text


def _key(label: str) -> tuple[str, ...]:
    """A label without what may be spelt otherwise: spaces, quotes, an interaction's order."""

    def ticks(match: re.Match) -> str:
        return f"[{','.join(map(_tick, match[1].split(',')))}]"

    label = re.sub(r"\[([^\[\]]*)\]", ticks, label.replace("`", ""))
    return tuple(sorted(re.split(r":(?![^\[]*\])", label.replace(" ", "").replace("**", "^"))))


class Parameters:
    """What a hypothesis about a fit can name."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self._posterior = fit, get_group(fit, "posterior")
        if self._posterior is None:
            raise ValueError("`fit` has no posterior group. Pass all that the sampler returned.")
        if "source_draw" in (get_group(fit, "sample_stats") or ()):
            raise ValueError(
                "A fit of `average` has no one prior. Test the hypothesis in each of its models."
            )
        self._names = list(map(str, self._posterior.data_vars))
        kept = [name for name in stored_records(fit) if name in self._names]
        variables = read_variables(fit, kept) if kept else []
        self.selections = {each.name: each for each in variables if isinstance(each, TermSelection)}
        self.test = read_test(fit)
        """The effect, if the fit is from `stats`."""
        self.is_linear = any(each.method for each in variables)
        """Whether the fit is from `linear`, and so has no PyMC model."""

    def values(self, name: str) -> np.ndarray:
        """The draws of a variable by row, with the chains end to end."""
        if name in self.selections:
            return np.concatenate(self.selections[name].values)
        if name not in self._names:
            raise ValueError(f"The fit's posterior lacks {name!r}. {suggestion(name, self._names)}")
        array = self._posterior[name].transpose("chain", "draw", ...).values
        return array.reshape(array.shape[0] * array.shape[1], -1)

    @property
    def chains(self) -> int:
        return self._posterior.sizes["chain"]

    def is_discrete(self, name: str) -> bool:
        return self._posterior[name].dtype.kind in "iub"

    def draws(self, elements: Sequence[Element]) -> np.ndarray:
        values = {name: self.values(name) for name in dict.fromkeys(n for n, _ in elements)}
        found = np.column_stack([values[name][:, j] for name, j in elements]).astype(float)
        if broken := [name for (name, _), x in zip(elements, found.T) if not np.isfinite(x).all()]:
            raise ValueError(f"The draws of {listing(dict.fromkeys(broken))} are not all finite.")
        return found

    def find(self, name: str) -> Combination | None:
        """What a name stands for, or None."""
        if (found := self._printed.get(name)) is not None:
            return found
        if (found := self._element(name)) is not None:
            return found
        key = _key(name)
        alike = {label: each for label, each in self._printed.items() if _key(label) == key}
        alike = alike or {label: each for label, each in self._levels.items() if _key(label) == key}
        if len(alike) > 1 and name not in alike:
            raise ValueError(f"{name!r} could be {listing(alike)}. Spell it as one of them.")
        return alike.get(name, next(iter(alike.values()), None))

    def explain(self, name: str) -> str:
        """Why a name is unknown, and what might have been meant."""
        known, (stem, _, level) = [*self._printed, *self._levels], name.partition("[")
        for variable in self._names:
            known += itertools.islice(self._labels(variable), _MOST_SUGGESTED)
        known = list(dict.fromkeys(known))
        own = [each for each in known if each.startswith(f"{stem}[") and "]:" not in each]
        if own and not level:
            return f"{name!r} has several elements. Name one of {listing(own)}."
        if own and "]:" not in name and not any(each.endswith(")") for each in own):
            return (
                f"{name!r} is unknown: {stem!r} has no level {level[:-1]!r}. It has {listing(own)}."
            )
        return f"{name!r} is no parameter of the fit. {suggestion(name, known)}"

    @cached_property
    def _printed(self) -> dict[str, Combination]:
        """The selectable coefficients by their labels, and by their bare names where unique."""
        found: dict[str, Combination] = {}
        bare: dict[str, list[Element]] = {}
        for name, each in self.selections.items():
            found |= {label: {(name, j): 1.0} for j, label in enumerate(each.labels)}
            for j, element in enumerate(each.elements):
                bare.setdefault(element, []).append((name, j))
        for element, owners in bare.items():
            if len(owners) == 1 and element[:1].isalpha() and element not in self._names:
                found.setdefault(element, {owners[0]: 1.0})
        return found

    def _ticks(self, name: str) -> list[list[str]]:
        array = self._posterior[name]
        dims = [dim for dim in array.dims if dim not in ("chain", "draw")]
        return [list(map(str, array[dim].values)) for dim in dims]

    def _labels(self, name: str) -> Iterator[str]:
        for each in itertools.product(*self._ticks(name)):
            yield f"{name}[{', '.join(each)}]" if each else name

    def _element(self, label: str) -> Combination | None:
        """An element of any variable of the posterior, by its coordinates or its position."""
        name, bracket, index = label.partition("[")
        if (name := name.strip()) not in self._names or (bracket and index[-1:] != "]"):
            return None
        axes, positions = self._ticks(name), []
        wanted = [] if not bracket else [index[:-1]] if len(axes) == 1 else index[:-1].split(",")
        if len(wanted) != len(axes):
            return None
        for tick, axis in zip(wanted, axes):
            same = [j for j, each in enumerate(axis) if each == tick.strip()]
            same = same or [
                j for j, each in enumerate(axis) if _key(f"[{each}]") == _key(f"[{tick}]")
            ]
            if not same and tick.strip().isdecimal() and not any(map(_is_number, axis)):
                same = [int(tick)] * (int(tick) < len(axis))
            if len(same) != 1:
                return None
            positions += same
        position = int(np.ravel_multi_index(positions, list(map(len, axes)))) if axes else 0
        return self._in_coefficients(name, position)

    def _in_coefficients(self, name: str, position: int) -> Combination:
        """An element; or, if it is an ANOVA's cell mean or effect, the sum that makes it."""
        beta = self.selections.get("beta")
        if beta is None or not isinstance(slab := beta.record.slab, AnovaSlab):
            return {(name, position): 1.0}
        if name == "cell_mean" and self.is_linear:
            count = len(beta.elements)
            cells = slab.cell_means(beta.space.term, np.zeros(count), np.eye(count), [*slab.levels])
            weights = cells.reshape(count, -1)[:, position].tolist()
            return {("intercept", 0): 1.0} | {("beta", j): w for j, w in enumerate(weights) if w}
        if name == "effect" and not self.is_linear:
            return self._levels.get(self._ticks(name)[0][position], {(name, position): 1.0})
        return {(name, position): 1.0}

    @cached_property
    def _levels(self) -> dict[str, Combination]:
        """Every level of the factors of a formula, also those that have no column."""
        if (beta := self.selections.get("beta")) is None:
            return {}
        if record := read_regression(self.fit):
            design = regression_design(self.fit, record)
        elif beta.record.design is not None:
            design = read_design(self.fit, beta.record.design)
        else:
            return {}
        position = {label: j for j, label in enumerate(beta.elements)}
        return {
            label: {("beta", position[column]): w for column, w in zip(term.labels, weights) if w}
            for term in design.terms
            if term.has_factor and position.keys() >= set(term.labels)
            for label, weights in _level_weights(term)
        }


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", text) is not None


def _level_weights(term: CodedTerm) -> Iterator[tuple[str, list[float]]]:
    """The label of each combination of a term's levels, and its weights on the term's columns."""
    parts = [
        zip(each.labels, np.eye(len(each.labels)))
        if each.contrasts is None
        else zip([f"{each.name}[{level}]" for level in each.value.levels], each.contrasts)  # type: ignore[union-attr]
        for each in term.variables
    ]
    for cell in itertools.product(*parts):
        labels, weights = zip(*cell)
        row = np.ones(1)
        for each in weights:
            row = np.outer(row, each).ravel()
        if np.count_nonzero(row[term.kept]) == np.count_nonzero(row):  # Else the cell is empty.
            yield ":".join(labels), row[term.kept].tolist()
