"""The prior over models inside a PyMC graph, where `inclusion` may be data or a random variable."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph.basic import Variable
from pytensor.tensor.random.basic import BetaRV

from pymc_moms.common.checks import listing
from pymc_moms.fit.record import SelectionRecord
from pymc_moms.fit.slabs import Slab
from pymc_moms.priors.ops import Draw
from pymc_moms.priors.slab import check_broadcast, shape_of
from pymc_moms.priors.symbolic import Tensor, interpret, is_random, settled, value_of, without_dims
from pymc_moms.space.arguments import build_space
from pymc_moms.space.beta_binomial import BetaBinomial, size_weights
from pymc_moms.space.model_space import ModelSpace

PRIOR_DRAWS = 20_000


@dataclass(frozen=True)
class Inclusion:
    """A model space whose odds, if `symbolic`, come from a tensor of probabilities."""

    space: ModelSpace
    shape: tuple[int, ...]
    symbolic: bool

    def chances(self, given: Tensor) -> Tensor:
        """Each term's inclusion probability before restrictions."""
        space = self.space
        if not self.symbolic:
            return pt.as_tensor(scipy.special.expit(space.log_odds))
        by_term = pt.broadcast_to(given, self.shape).ravel()[space.first]
        return by_term if space.free.all() else pt.switch(space.free, by_term, 1.0 * space.always)

    def log_odds(self, given: Tensor) -> Tensor:
        if not self.symbolic:
            return pt.as_tensor(self.space.log_odds)
        return pt.log(self.chances(given)) - pt.log1p(-self.chances(given))

    def log_prior(self, given: Tensor, nonzero: Tensor) -> Tensor:
        """The model's log prior, shared out over the coefficients."""
        space, flat = self.space, nonzero.ravel()
        grouped = len(space.names) < len(space.term)
        included, chance = flat[space.first] if grouped else flat, self.chances(given)
        terms = pt.log(pt.switch(included, chance, 1 - chance))
        if space.independent and not grouped:
            return terms.reshape(self.shape)

        allowed = [pt.eq(included[space.term], flat).all(), flat.sum() <= space.max_columns]
        if space.requires:
            child, parent = np.transpose(space.requires)
            allowed.append((included[child] <= included[parent]).all())
        allowed += [~included[list(each)].all() for each in space.excludes]
        total = terms.sum() + pt.as_tensor(space.size_weight)[included.sum()]
        total = pt.switch(pt.all(allowed), total - self._log_normalizer(given), -np.inf)
        return pt.full(self.shape, total / len(space.term))

    def _log_normalizer(self, given: Tensor) -> Tensor:
        """The unrestricted prior's probability that the restrictions hold."""
        space = self.space
        if space.independent:
            return 0.0
        if not self.symbolic:
            return space.log_total - np.logaddexp(0, space.log_odds[space.free]).sum()
        sizes = np.flatnonzero(np.isfinite(space.log_mass_by_size))
        chosen = sizes - space.always.sum()
        spread = chosen * pt.log(given) + (space.free.sum() - chosen) * pt.log1p(-given)
        return pt.logsumexp(space.log_mass_by_size[sizes] + spread)

    def draw(self, given: Tensor, uniforms: Tensor) -> Tensor:
        """Which coefficients are in, from one uniform number for each term."""
        if self.space.independent:
            return (uniforms < self.chances(given))[self.space.term]
        tilt = pt.clip(pt.log(given) - pt.log1p(-given), -700, 700) if self.symbolic else 0.0
        return Draw(self.space.draw, len(self.space.names))(uniforms[0], tilt)[self.space.term] > 0

    def record(self, given: Tensor, slab: Slab | None) -> SelectionRecord:
        """The marginal prior over models, as a fit keeps it."""
        space, joint, given = self.space, True, without_dims(given)
        if self.symbolic and not is_random(given):
            space = self._fixed_at(self._checked(np.asarray(value_of(given))))
        elif self.symbolic and given.ndim == 0:
            space = replace(space, size_weight=space.size_weight + self._mixed_weights(given))
        elif self.symbolic:
            space, joint = space.with_odds(scipy.special.logit(self._mean(given))), False
        return SelectionRecord(space=space, prior=space.marginal.tolist(), joint=joint, slab=slab)

    def _fixed_at(self, chances: np.ndarray) -> ModelSpace:
        """The space with these probabilities, checked as if it had been declared with them."""
        space = self.space
        check_broadcast(chances.shape, self.shape, "`inclusion`")
        flat = np.broadcast_to(chances, self.shape).ravel()
        by_term = flat[space.first]
        if (mixed := np.unique(space.term[by_term[space.term] != flat])).size:
            raise ValueError(
                f"`inclusion` differs within the group {listing(space.names[t] for t in mixed)}. "
                "A group enters as a whole, so give its coefficients one probability."
            )
        return space.with_odds(scipy.special.logit(by_term))

    def _mixed_weights(self, given: Tensor) -> np.ndarray:
        """By model size, the log prior of one model, averaged over a shared random probability."""
        space = self.space
        always, free = int(space.always.sum()), int(space.free.sum())
        if space.independent and (beta := _beta_parameters(given)):
            return size_weights(BetaBinomial(*map(float, beta)), always, free, len(space.names))
        draws = np.sort(self._draws(given)).reshape(-1, 10).mean(axis=1)[:, None]
        chosen = np.clip(np.arange(len(space.names) + 1) - always, 0, free)
        weights = scipy.special.xlogy(chosen, draws) + scipy.special.xlog1py(free - chosen, -draws)
        weights -= scipy.special.logsumexp(weights + space.log_mass_by_size, axis=1, keepdims=True)
        return scipy.special.logsumexp(weights, axis=0) - np.log(len(draws))

    def _mean(self, given: Tensor) -> np.ndarray:
        beta = _beta_parameters(given)
        mean = beta[0] / (beta[0] + beta[1]) if beta else self._draws(given).mean(axis=0)
        return np.broadcast_to(mean, self.shape).ravel()[self.space.first]

    def _draws(self, given: Tensor) -> np.ndarray:
        count = int(np.clip(1e7 // np.prod(shape_of(given)), 1000, PRIOR_DRAWS))
        try:
            if given.ndim == 0 and not any(map(is_random, given.owner.inputs)):
                many = pm.distributions.shape_utils.change_dist_size(given, 50 * count)
                return self._checked(np.sort(value_of(many)).reshape(count, -1).mean(axis=1))
            draw = interpret([], given)
            return self._checked(np.array([draw() for _ in range(count)]))
        except NotImplementedError:
            raise ValueError(
                "`inclusion` has a prior that cannot be drawn from, so there are no prior odds for "
                "a Bayes factor. Give it a proper prior, such as pm.Beta."
            ) from None

    @staticmethod
    def _checked(chances: np.ndarray) -> np.ndarray:
        if not ((chances >= 0) & (chances <= 1)).all():
            raise ValueError(
                "`inclusion` is a probability and must lie from 0 to 1, but it takes values from "
                f"{chances.min():.3g} to {chances.max():.3g}. For a random one, use pm.Beta."
            )
        return chances


def _beta_parameters(given: Tensor) -> list[np.ndarray] | None:
    if not isinstance(given.owner.op, BetaRV):
        return None
    parameters = given.owner.op.dist_params(given.owner)
    return None if any(map(is_random, parameters)) else [value_of(each) for each in parameters]


def read_inclusion(
    inclusion: Any, labels: list[str], shape: tuple[int, ...], **restrictions: Any
) -> tuple[ModelSpace, Tensor | None]:
    """The model space, and the tensor of probabilities unless they are fixed numbers."""
    inclusion = settled(inclusion)
    if not isinstance(inclusion, Variable):
        return build_space(labels, inclusion, shape=shape, **restrictions), None
    space = build_space(labels, 0.5, shape=shape, **restrictions)
    if len(space.names) < len(labels) and shape_of(inclusion) == (len(space.names),):
        inclusion = inclusion[space.term].reshape(shape)
    check_broadcast(shape_of(inclusion), shape, "`inclusion`")
    return space, inclusion


def bind(
    space: ModelSpace, shape: tuple[int, ...], given: Tensor | None
) -> tuple[Inclusion, Tensor]:
    """The prior over models, and the tensor that its methods take."""
    if given is None:
        return Inclusion(space, shape, False), pt.constant(0.5)
    if given.ndim > 0 and not space.independent:
        raise ValueError(
            "With `requires`, `max_size` or too few rows for the full model, `inclusion` can be "
            "fixed numbers, BetaBinomial, or one shared variable, but not an array of variables."
        )
    return Inclusion(space, shape, True), given
