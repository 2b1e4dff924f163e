"""From a user's `inclusion`, `groups`, `requires` and the like to a model space."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from pymc_moms.common.checks import as_list, check_count, listing, suggestion
from pymc_moms.space.impossible import warn_of_restrictions
from pymc_moms.space.model_space import BetaBinomial, ModelSpace, size_weights

Chances = np.ndarray | BetaBinomial
"""Each term's inclusion probability before restrictions, or the prior of a shared one."""


def build_space(
    labels: Sequence[str],
    inclusion: Any = 0.5,
    *,
    shape: tuple[int, ...] | None = None,
    groups: Any = None,
    requires: Any = None,
    always: Any = None,
    never: Any = None,
    max_size: int | None = None,
) -> ModelSpace:
    """The model space over coefficients with these labels, flattened from this shape."""
    shape = (len(labels),) if shape is None else shape
    names, term = _read_groups(groups, labels, shape)
    finder = TermFinder(names, labels, term)
    pairs, count = _read_requires(requires, finder), len(names)
    space = ModelSpace(names, term, np.zeros(count), np.zeros(count + 1), pairs, len(labels))
    always, never = finder.find_all("always", always), finder.find_all("never", never)
    inclusion = _read_inclusion(inclusion, finder, shape)
    space, excluded = _set_prior(space, inclusion, always, never, max_size)
    warn_of_restrictions(space, excluded)
    return space


def replace_inclusion(space: ModelSpace, inclusion: float | BetaBinomial) -> ModelSpace:
    """The same restrictions, with another prior for the terms that they leave free."""
    finder = TermFinder(space.names, space.names, np.arange(len(space.names)))
    chances = _read_inclusion(inclusion, finder, (len(space.names),))
    always = np.flatnonzero(space.always).tolist()
    never = np.flatnonzero(space.log_odds == -np.inf).tolist()
    return _set_prior(space, chances, always, never, space.max_size)[0]


def _set_prior(
    space: ModelSpace, inclusion: Chances, always: list[int], never: list[int], max_size: int | None
) -> tuple[ModelSpace, set[int]]:
    """The space with a prior over its terms, and the terms that the user ruled out by name."""
    count = len(space.names)
    shared = isinstance(inclusion, BetaBinomial)
    log_odds = np.zeros(count) if shared else scipy.special.logit(inclusion)
    inside = {*always, *np.flatnonzero(log_odds == np.inf).tolist()}
    outside = {*never, *np.flatnonzero(log_odds == -np.inf).tolist()}
    size_weight = np.zeros(count + 1)
    if isinstance(inclusion, BetaBinomial):
        size_weight = size_weights(inclusion, len(inside), count - len(inside | outside), count)

    for term, ancestors in enumerate(space.ancestors):
        if term in ancestors:
            raise ValueError(
                f"`requires` goes in a circle through {space.names[term]!r}. Drop one of the "
                "links. Where there is no formula, terms that need each other can share one of the "
                "`groups`."
            )
    inside |= {other for term in inside for other in space.implied(term, True)}
    if clash := sorted(inside & outside):
        raise ValueError(
            f"{listing(space.names[t] for t in clash)} must be both in and out of every model. "
            "Check `always`, `never`, `requires` and any `inclusion` of 0 or 1."
        )
    orphans = {other for term in outside for other in space.implied(term, False)}
    log_odds[list(inside)], log_odds[list(outside | orphans)] = np.inf, -np.inf

    if max_size is not None:
        if check_count("max_size", max_size, 0) < len(inside):
            raise ValueError(
                f"`max_size` is {max_size}, but {len(inside)} terms are always in, and they count "
                "toward it. Raise `max_size`."
            )
        size_weight[int(max_size) + 1 :] = -np.inf
    return replace(space, log_odds=log_odds, size_weight=size_weight), outside


def _text(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


class TermFinder:
    """Finds a term by its name, by a coefficient's label, or by a coefficient's position."""

    def __init__(self, names: Sequence[str], labels: Sequence[str], term: np.ndarray) -> None:
        self.names, self.labels, self.term = names, labels, term
        self.known = dict(zip(labels, term.tolist())) | {name: t for t, name in enumerate(names)}

    def find(self, argument: str, key: Any) -> int:
        """The number of one term. An error names the user's `argument`."""
        if (text := _text(key)) in self.known:
            return self.known[text]
        if isinstance(key, numbers.Integral) and 0 <= int(key) < len(self.term):
            return int(self.term[int(key)])
        # A formula's interaction is the same term in any order.
        parts = sorted(text.split(":"))
        alike = [t for t, name in enumerate(self.names) if sorted(name.split(":")) == parts]
        if len(alike) == 1 and all(part in self.known for part in parts):
            return alike[0]
        known = list(dict.fromkeys([*self.names, *self.labels]))
        raise ValueError(f"`{argument}` names {key!r}, which is no term. {suggestion(key, known)}")

    def by_label(self, values: Any) -> dict[Any, Any] | None:
        """The entries of a pandas or xarray object whose labels name terms; or else None."""
        if isinstance(values, xr.DataArray) and values.indexes:
            values = values.to_series()
        if isinstance(values, pd.DataFrame):
            index = pd.MultiIndex.from_product([values.index, values.columns])
            values = pd.Series(values.to_numpy().ravel(), index)
        if not isinstance(values, pd.Series) or isinstance(values.index, pd.RangeIndex):
            return None
        transposed = [key[::-1] if isinstance(key, tuple) else key for key in values.index]
        for keys in (list(values.index), transposed):
            if any(_text(key) in self.known for key in keys):
                return dict(zip(keys, values))
        return None

    def find_all(self, argument: str, keys: Any) -> list[int]:
        """The numbers of the terms in a list, or of those that booleans flag."""
        flags = self.by_label(keys)
        if flags and all(isinstance(flag, bool | np.bool_) for flag in flags.values()):
            terms = [self.find(argument, key) for key in flags]
            return sorted({t for t, flag in zip(terms, flags.values()) if flag})
        keys = as_list(keys)
        if keys and all(isinstance(key, bool | np.bool_) for key in keys):
            if len(keys) != len(self.term):
                raise ValueError(
                    f"`{argument}` has {len(keys)} flags for {len(self.term)} coefficients. Give "
                    "one for each, or a list of names."
                )
            return sorted(set(self.term[np.array(keys)].tolist()))
        return [self.find(argument, key) for key in keys]


def _read_groups(
    groups: Any, labels: Sequence[str], shape: tuple[int, ...]
) -> tuple[tuple[str, ...], np.ndarray]:
    """Each term's name, in order of first appearance, and each coefficient's term."""
    count = len(labels)
    if groups is None:
        return tuple(labels), np.arange(count)
    finder = TermFinder(labels, labels, np.arange(count))
    if labelled := finder.by_label(groups):
        by_text = {_text(key): group for key, group in labelled.items()}
        if missing := [label for label in labels if label not in by_text]:
            raise ValueError(
                f"`groups` has labels, and lacks {listing(missing)}. Add them, with None for a "
                "coefficient that stands alone."
            )
        groups = np.array([by_text[label] for label in labels], object).reshape(shape)
    if isinstance(groups, list | tuple) and all(np.ndim(each) == 1 for each in groups):
        rectangular = len({len(each) for each in groups}) == 1
        if not (rectangular and np.ndim(groups) == len(shape)):
            members = [finder.find_all("groups", each) for each in groups]
            groups = {"+".join(labels[j] for j in each): each for each in members}
            finder.known = {}

    keys: list[Any] = [(label,) for label in labels]
    if isinstance(groups, Mapping):
        for name, members in groups.items():
            for j in finder.find_all("groups", members):
                if isinstance(keys[j], str):
                    raise ValueError(
                        f"`groups` puts {labels[j]!r} in both {keys[j]!r} and {str(name)!r}. A "
                        "coefficient belongs to one group at most."
                    )
                keys[j] = str(name)
    else:
        try:
            given = np.broadcast_to(np.asarray(groups, dtype=object), shape).ravel()
        except ValueError:
            raise ValueError(
                f"`groups` has shape {np.shape(groups)}, but the coefficients have shape {shape}. "
                "Give one group label for each, or a dict from a group's name to its members."
            ) from None
        keys = [key if pd.isna(label) else str(label) for key, label in zip(keys, given)]

    numbers_by_key: dict[Any, int] = {}
    term = np.array([numbers_by_key.setdefault(key, len(numbers_by_key)) for key in keys])
    names = pd.Index([key if isinstance(key, str) else key[0] for key in numbers_by_key])
    if names.has_duplicates:
        raise ValueError(
            f"`groups` names a group {listing(names[names.duplicated()])}, like a coefficient that "
            "is not in it. Rename the group."
        )
    return tuple(names), term


def _read_requires(requires: Any, finder: TermFinder) -> tuple[tuple[int, int], ...]:
    """The argument `requires` as sorted (child, parent) pairs of term numbers."""
    if requires is None:
        return ()
    if not isinstance(requires, Mapping):
        raise TypeError(
            "`requires` must be a dict from a term to the terms that it needs, such as "
            f"{{'a:b': ['a', 'b']}}, not a {type(requires).__name__}."
        )
    pairs = {
        (finder.find("requires", child), parent)
        for child, parents in requires.items()
        for parent in finder.find_all("requires", parents)
    }
    return tuple(sorted(pairs))


def _read_inclusion(inclusion: Any, finder: TermFinder, shape: tuple[int, ...]) -> Chances:
    if isinstance(inclusion, BetaBinomial):
        return inclusion
    names, term = finder.names, finder.term
    inclusion = finder.by_label(inclusion) or inclusion
    if isinstance(inclusion, pd.Series) and isinstance(inclusion.index, pd.RangeIndex):
        inclusion = inclusion.to_numpy()
    if isinstance(inclusion, Mapping | pd.Series):
        term = np.array([finder.find("inclusion", key) for key, _ in inclusion.items()], dtype=int)
        if missing := [name for t, name in enumerate(names) if t not in set(term.tolist())]:
            raise ValueError(f"`inclusion` gives no probability for {listing(missing)}. Add one.")
        inclusion, shape = [value for _, value in inclusion.items()], term.shape
    try:
        given = np.asarray(inclusion, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"`inclusion` must be a number, an array or BetaBinomial(a, b), not {inclusion!r}."
        ) from None
    if (bad := given[~((given >= 0) & (given <= 1))]).size:
        raise ValueError(f"`inclusion` is a probability and must lie from 0 to 1, not at {bad[0]}.")
    try:
        given = np.broadcast_to(given, shape).ravel()
    except ValueError:
        if given.shape == (len(names),):
            return given
        raise ValueError(
            f"`inclusion` has shape {given.shape}, but the coefficients have shape {shape}. Give "
            "one number, or one for each coefficient or group."
        ) from None
    return probability_by_term(given, term, names)


def probability_by_term(given: np.ndarray, term: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Each term's probability from those of its coefficients, which must agree."""
    by_term = np.empty(len(names), given.dtype)
    by_term[term] = given
    if (mixed := np.unique(term[by_term[term] != given])).size:
        raise ValueError(
            f"`inclusion` differs within the group {listing(names[t] for t in mixed)}. A group "
            "enters as a whole, so give its coefficients one probability."
        )
    return by_term
