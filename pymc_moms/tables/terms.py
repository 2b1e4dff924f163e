"""The columns of a formula's terms. formulae parses and evaluates; this file does the coding."""

import contextlib
import copy
import functools
import io
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulae.environment import Environment
from formulae.transforms import TRANSFORMS

from pymc_moms._checks import listing
from pymc_moms._linalg import triangle

FUNCTIONS = {"np": np} | {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
}
ENVIRONMENT = Environment([FUNCTIONS, TRANSFORMS])


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn whatever formulae raises, or prints, into one error that names the term."""
    try:
        with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"The term {name!r} cannot be evaluated: {type(error).__name__}: {error}. A formula "
            f"knows formulae's transforms and {listing(FUNCTIONS)}; compute anything else "
            "as a column."
        ) from error


def finite(values: Any, name: str) -> np.ndarray:
    values = np.asarray(values, dtype=float)
    if bad := int((~np.isfinite(values.reshape(len(values), -1))).any(axis=1).sum()):
        raise ValueError(
            f"The term {name!r} is NaN or infinite in {bad} rows. Check its argument's range."
        )
    return values


class CodedTerm:
    """One term's columns, coded as R does.

    A factor gets treatment contrasts if the term without it is in the model, and otherwise a dummy
    for each level.
    """

    def __init__(
        self,
        term: Any,
        present: set[frozenset[str]],
        frame: pd.DataFrame,
        centre: bool,
        restore: Callable[[str], str],
    ) -> None:
        self.parts = frozenset(each.name for each in term.components)
        self.name = restore(term.name)
        self.components = copy.deepcopy(term.components)
        self.centres, labels, values = [], [], []
        self.has_factor = False
        for each in self.components:
            with explained(self.name):
                each.set_type(frame, *([ENVIRONMENT] if hasattr(each, "call") else []))
                every_level = self.parts - {each.name} not in present
                each.set_data(every_level)
            values.append(finite(each.value, self.name).reshape(len(frame), -1))
            factor = each.kind == "categoric"
            if factor and values[-1].shape[1] - every_level < 1:
                raise ValueError(
                    f"{restore(each.name)!r} is constant: it has only one level. Remove it."
                )
            # Centred contrasts span the same space whichever level is the reference.
            centred = centre and factor and len(self.parts) > 1 and not every_level
            self.centres.append(values[-1].mean(axis=0) if centred else 0.0)
            labels.append(
                [restore(each.name) + label.removeprefix(each.name) for label in each.labels]
            )
            self.has_factor |= factor
        self.labels = [":".join(each) for each in itertools.product(*labels)]
        self.kept = np.arange(len(self.labels))
        self.matrix = self._multiply(values)

    def _multiply(self, values: list[np.ndarray]) -> np.ndarray:
        centred = [each - centre for each, centre in zip(values, self.centres)]
        product = functools.reduce(
            lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), centred
        )
        return product[:, self.kept]

    def drop_redundant(self, lower: Sequence["CodedTerm"]) -> None:
        """Drop the columns of an interaction that its lower-order terms already span."""
        if not self.has_factor or len(self.parts) == 1:
            return
        known = np.column_stack([np.ones(len(self.matrix)), *(each.matrix for each in lower)])
        columns = np.column_stack([known, self.matrix])
        columns /= np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        basis: list[np.ndarray] = []
        fresh = []
        for column in triangle(columns).T:
            for direction in basis * 2:
                column = column - (direction @ column) * direction
            fresh.append(np.linalg.norm(column) > 1e-11)
            basis += [column / np.linalg.norm(column)] if fresh[-1] else []
        self.kept = np.flatnonzero(fresh[known.shape[1] :])
        if not len(self.kept):
            raise ValueError(
                f"The term {self.name!r} adds nothing to its lower-order terms in these "
                "data. Remove it."
            )
        dropped = [label for j, label in enumerate(self.labels) if j not in self.kept]
        if dropped and not any(getattr(each, "spans_intercept", False) for each in self.components):
            warnings.warn(
                f"The term {self.name!r} has empty cells, so it goes without {listing(dropped)}.",
                stacklevel=2,
            )
        self.labels, self.matrix = [self.labels[j] for j in self.kept], self.matrix[:, self.kept]

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        with explained(self.name):
            values = [each.eval_new_data(frame) for each in self.components]
        return self._multiply([finite(each, self.name).reshape(len(frame), -1) for each in values])


def code_terms(
    terms: Sequence[Any],
    intercept: bool,
    frame: pd.DataFrame,
    centre: bool,
    restore: Callable[[str], str],
) -> list[CodedTerm]:
    distinct: dict[frozenset[str], Any] = {}
    for term in terms:
        distinct.setdefault(frozenset(each.name for each in term.components), term)
    present: set[frozenset[str]] = set(distinct) | ({frozenset()} if intercept else set())
    coded = [CodedTerm(term, present, frame, centre, restore) for term in distinct.values()]
    for term in sorted(coded, key=lambda each: len(each.parts)) if intercept else []:
        term.drop_redundant([each for each in coded if each.parts < term.parts])
    return coded
