"""The model space: which sets of terms are allowed, and the prior probability of each."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_moms.common.checks import check_positive
from pymc_moms.space import sums


class _ByDegree(NamedTuple):
    """For each degree (see `sums`): the size of its models, and their log summed weight."""

    solved: sums.Sums
    size: np.ndarray
    log_mass: np.ndarray


@dataclass(frozen=True, eq=False)
class ModelSpace:
    """A prior over models. A term is one coefficient, or a group that enters and leaves as one.

    An allowed model of k terms has a prior proportional to
    ``exp(sum of its terms' log_odds + size_weight[k])``. Every sampler, the enumeration and the
    results read the space from here, so they cannot disagree about it.
    """

    names: tuple[str, ...]
    term: np.ndarray
    """The term of each coefficient."""
    log_odds: np.ndarray
    """Each term's log prior odds before restrictions: infinite if it is always in or always out."""
    size_weight: np.ndarray
    """The log weight of a model of 0, 1, 2, ... terms."""
    requires: tuple[tuple[int, int], ...]
    """(child, parent) pairs: the child may be in only with the parent."""
    max_columns: int
    """The most coefficients in a model."""
    excludes: tuple[tuple[int, ...], ...] = ()
    """Sets of terms whose columns are linearly dependent, and so cannot all be in."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def width(self) -> np.ndarray:
        """The number of coefficients of each term."""
        return np.bincount(self.term, minlength=len(self.names))

    @cached_property
    def first(self) -> np.ndarray:
        """The first coefficient of each term."""
        return np.unique(self.term, return_index=True)[1]

    @cached_property
    def parents(self) -> list[list[int]]:
        """For each term, those that it requires directly."""
        found: list[list[int]] = [[] for _ in self.names]
        for child, parent in self.requires:
            found[child].append(parent)
        return found

    @cached_property
    def children(self) -> list[list[int]]:
        return replace(self, requires=tuple((p, c) for c, p in self.requires)).parents

    @cached_property
    def ancestors(self) -> list[list[int]]:
        """For each term, those that it requires, directly or through others."""
        found = [set(each) for each in self.parents]
        for lineage in found:
            while older := {a for term in lineage for a in found[term]} - lineage:
                lineage |= older
        return [sorted(lineage) for lineage in found]

    @cached_property
    def descendants(self) -> list[list[int]]:
        """For each term, those that require it, directly or through others."""
        return replace(self, requires=tuple((p, c) for c, p in self.requires)).ancestors

    def implied(self, term: int, included: bool) -> list[int]:
        """The other terms that must be in if `term` is in, or out if it is out, by `requires`."""
        return (self.ancestors if included else self.descendants)[term]

    @property
    def always(self) -> np.ndarray:
        return self.log_odds == np.inf

    @property
    def free(self) -> np.ndarray:
        """For each term, whether it is neither always in nor always out."""
        return np.isfinite(self.log_odds)

    @property
    def max_size(self) -> int:
        """The most terms in a model."""
        return int(np.flatnonzero(np.isfinite(self.size_weight))[-1])

    @property
    def independent(self) -> bool:
        """Whether each term is in or out regardless of the others."""
        return not (self.requires or self.excludes or self._weighs_size or self._limits_columns)

    @property
    def _weighs_size(self) -> bool:
        return bool((self.size_weight != self.size_weight[0]).any())

    @property
    def _limits_columns(self) -> bool:
        return self.max_columns < self.width[self.log_odds > -np.inf].sum()

    def with_odds(self, log_odds: float | np.ndarray) -> "ModelSpace":
        """The same restrictions, with other log odds for the free terms."""
        return replace(self, log_odds=np.where(self.free, log_odds, self.log_odds))

    def log_weight(self, included: np.ndarray) -> np.ndarray:
        """The unnormalized log prior of models, given as rows of indicators by term."""
        included = np.asarray(included, bool)
        allowed = (included == self.always)[..., ~self.free].all(axis=-1)
        allowed &= included @ self.width <= self.max_columns
        for child, parent in self.requires:
            allowed &= included[..., parent] | ~included[..., child]
        for each in self.excludes:
            allowed &= ~included[..., each].all(axis=-1)
        odds = np.einsum("...t,t", included, np.where(self.free, self.log_odds, 0.0))
        return np.where(allowed, odds + self.size_weight[included.sum(axis=-1)], -np.inf)

    @cached_property
    def log_total(self) -> float:
        """The log of the summed weight of all models."""
        return self.log_mass({})

    def log_mass(self, fixed: Mapping[int, bool]) -> float:
        """The log of the summed weight of the models in which some terms are in or out."""
        return sums.total(self._sum(fixed, by_size=False).log_mass)

    @cached_property
    def log_mass_by_size(self) -> np.ndarray:
        """The log of the summed weight of the models of 0, 1, 2, ... terms."""
        found = np.full(len(self.names) + 1, -np.inf)
        np.logaddexp.at(found, self._by_size.size, self._by_size.log_mass)
        return found

    @cached_property
    def marginal(self) -> np.ndarray:
        """Each term's prior inclusion probability, under every restriction."""
        if self.independent:
            return scipy.special.expit(self.log_odds)
        solved, _, log_mass = self._sum({}, by_size=False)
        weights = np.exp(log_mass - sums.total(log_mass))
        share = solved.share @ weights
        certain = (solved.share[:, np.isfinite(log_mass)] > 1 - 1e-13).all(axis=1)
        return np.where(self.free, np.where(certain, 1.0, np.clip(share, 0.0, 1.0)), self.always)

    def count(self) -> float:
        """The natural log of the number of allowed models."""
        allowed = np.where(np.isfinite(self.size_weight), 0.0, -np.inf)
        return replace(self.with_odds(0.0), size_weight=allowed).log_total

    def draw(self, rng: np.random.Generator, tilt: float = 0.0) -> np.ndarray:
        """A model from the prior, with `tilt` added to every free term's log odds."""
        solved, size, log_mass = self._by_size
        model = solved.draw(sums.pick(log_mass + tilt * size, rng), rng)
        if len(model) == len(self.names):
            return model
        whole = self.always.copy()
        whole[self.free] = model
        return whole

    @cached_property
    def _by_size(self) -> _ByDegree:
        return self._sum({}, by_size=True)

    def _sum(self, fixed: Mapping[int, bool], by_size: bool) -> _ByDegree:
        """Sum the models that agree with `fixed`, keeping their sizes apart if `by_size`."""
        alike = all(len(set(each[self.free])) <= 1 for each in (self.log_odds, self.width))
        if alike and not self.requires and not self.excludes:
            return self._sum_exchangeable(fixed)
        # A model's degree is `base` times its terms plus its columns, each only if it matters.
        by_size |= self._weighs_size
        grouped = self._limits_columns and self.width.max() > 1
        by_size |= self._limits_columns and not grouped
        largest = min(self.max_size, self.max_columns)
        base = int(np.sort(self.width)[::-1][: largest + 1].sum()) + 1 if grouped else 1
        if not by_size:
            base = self.max_columns + 1
        degree = base * by_size + self.width * grouped
        top = base * largest * by_size + self.max_columns * grouped
        odds = tuple(np.where(self.free, self.log_odds, 0.0).tolist())
        problem = sums.Problem(odds, tuple(degree.tolist()), self.requires, self.excludes)
        decided = {int(t): bool(self.always[t]) for t in np.flatnonzero(~self.free)}
        solved = sums.Solver(int(top)).given(problem, decided | dict(fixed))
        size, columns = np.divmod(np.arange(len(solved.log_mass)), base)
        fits = (columns <= self.max_columns) & all(decided.get(t, v) == v for t, v in fixed.items())
        weight = self.size_weight[size]
        return _ByDegree(solved, size, np.where(fits, solved.log_mass + weight, -np.inf))

    def _sum_exchangeable(self, fixed: Mapping[int, bool]) -> _ByDegree:
        """`_sum` in closed form, for unrestricted free terms with one prior and width."""
        chosen = [inside for term, inside in fixed.items() if self.free[term]]
        count = int(self.free.sum()) - len(chosen)
        extra = np.arange(count + 1)
        taken = extra + sum(chosen)
        gammaln = scipy.special.gammaln
        log_mass = gammaln(count + 1) - gammaln(extra + 1) - gammaln(count - extra + 1)
        log_mass += taken * self.log_odds[self.free][:1].sum()
        columns = self.width[self.always].sum() + taken * self.width[self.free][:1].sum()
        fits = columns <= self.max_columns
        fits &= all(self.free[term] or self.always[term] == v for term, v in fixed.items())
        size = taken + self.always.sum()
        share = (extra / max(count, 1))[None]
        solved = sums.Sums(log_mass, share, lambda k, rng: rng.permutation(count) < k)
        return _ByDegree(solved, size, np.where(fits, log_mass + self.size_weight[size], -np.inf))

    def to_record(self) -> dict[str, Any]:
        state = self.__getstate__()
        excludes = [list(each) for each in state.pop("excludes")]
        return {key: np.asarray(v).tolist() for key, v in state.items()} | {"excludes": excludes}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "ModelSpace":
        return cls(
            names=tuple(record["names"]),
            term=np.array(record["term"], dtype=np.int64),
            log_odds=np.array(record["log_odds"], dtype=float),
            size_weight=np.array(record["size_weight"], dtype=float),
            requires=tuple((child, parent) for child, parent in record["requires"]),
            max_columns=record["max_columns"],
            excludes=tuple(tuple(each) for each in record["excludes"]),
        )


@dataclass(frozen=True)
class BetaBinomial:
    """The beta-binomial prior over models, to pass as `inclusion`.

    The terms share one inclusion probability, which is Beta(a, b) and integrated out. The default
    gives every model size the same prior probability, so that adding candidates does not by itself
    add false discoveries (Scott and Berger, 2010). Terms named in `always` or `never` do not count.

    Parameters
    ----------
    a : float, default 1
        The Beta distribution's first parameter. A larger `a` favours larger models.
    b : float, default 1
        Its second parameter. A larger `b` favours smaller models. Without restrictions, each
        term's prior inclusion probability is ``a / (a + b)``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.enumerate_models(X, y, inclusion=moms.BetaBinomial(1, 1))
    """

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        check_positive("a", self.a)
        check_positive("b", self.b)


def size_weights(prior: BetaBinomial, always: int, free: int, terms: int) -> np.ndarray:
    """The log prior of one model of 0, 1, ..., `terms` terms, of which `always` are always in."""
    chosen = np.clip(np.arange(terms + 1) - always, 0, free)
    betaln = scipy.special.betaln
    return betaln(prior.a + chosen, prior.b + free - chosen) - betaln(prior.a, prior.b)
