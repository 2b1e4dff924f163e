"""The draws that a marginal likelihood rests on: the fit's if they will do, and else new ones."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_moms.common.tasks import Advance
from pymc_moms.evidence.marginal.estimator import Posterior
from pymc_moms.evidence.marginal.integrand import log_joint
from pymc_moms.evidence.marginal.symmetry import Block, Symmetry, find_symmetry
from pymc_moms.evidence.pymc_model.estimator import LARGEST_R_HAT, ChainsDisagree, ModelEstimator
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.state.tuning import DIVERGED, LEAPFROGS
from pymc_moms.numerics import ess
from pymc_moms.priors.graphs import Tensor, free_variables
from pymc_moms.results.diagnostics import FEWEST_DRAWS
from pymc_moms.sampling.modes import Modes, find_modes
from pymc_moms.sampling.restart import add_steps, compile_posterior, run_chain, step_methods
from pymc_moms.sampling.sampled_model import SampledModel
from pymc_moms.sampling.stored_draws import can_stand_for_posterior, read_points

NEW_CHAINS, NEW_DRAWS, FEWEST_IN_ALL = 4, 1000, 800
MOST_DRAWS, CHEAP_WORK = 16_000, 1e9
"""A new chain's limits: in draws, and in gradients times their size over all the chains."""
GOOD_R_HAT, SUSPECT_R_HAT = 1.05, 1.1
"""Above the first, another sampler's draws are replaced. Above the second, the user is told."""
MOST_WATCHED = 50
"""The elements of each variable whose R-hat is computed."""
MOST_DIVERGENCES = 0.01
USUAL_LEAPFROGS, PYTHON_COST = 30, 4
"""A draw counts as dearer if it takes more leapfrogs, or a turn of PyMC's steps."""

_HEALTH = "diverging", "n_steps"
_KINDS = {
    **dict.fromkeys(("log", "logodds", "interval", "log_exp_m1"), "elementwise"),
    **{name: name for name in ("simplex", "circular")},
}
"""By the name of a transform, the kind of `Block` that it makes."""


class _Folded(NamedTuple):
    """Draws by chain, the same folded by their symmetry, and how well those have mixed."""

    points: np.ndarray
    symmetry: Symmetry
    folded: np.ndarray
    r_hat: float
    worst: str
    """The variable that has this largest R-hat."""
    diverging: float
    leapfrogs: float
    """With `diverging`, the mean over the draws."""

    @property
    def disagreement(self) -> str:
        return f"chains disagree on {self.worst!r} (R-hat is {self.r_hat:.2f})"


class PosteriorDraws:
    """A model's posterior, with draws from it. `doubts` lists what the user should be warned of.

    `sampled` is what a fit of `sample` remembers of this model. Without a `fit`, all draws are new.
    """

    def __init__(
        self,
        model: pm.Model,
        fit: Fit | None,
        sampled: SampledModel | None,
        rng: np.random.Generator,
        advance: Advance,
    ) -> None:
        self._model, self._fit, self._rng, self._advance = model, fit, rng, advance
        self._own = sampler = sampled.sampler if sampled else None
        if sampler is None:
            self.target = compile_posterior(fit, model, rng)
        else:
            chain = Chain(sampler.density, sampler.start)
            chain.load(sampler.start)
            self.target = TargetPosterior(chain, sampler.start)
        step_methods(model, self.target.density)  # Refuses a variable that has no density to use.
        self._last = self.target.chain.whole_point()
        self._warmup: Warmup | None = sampler.warmup if sampler else None
        self._points = sampled.points if sampled else None
        self.doubts: list[str] = []

    @cached_property
    def _modes(self) -> Modes:
        if self._own:
            return self._own.modes
        self.target.chain.go_to(self._last)  # The search also ends there.
        return find_modes(self._model, self.target.chain, self._rng)

    def posterior(self) -> Posterior:
        """Check the draws, and replace them if need be. May raise `ChainsDisagree`."""
        points, found = self._points, None
        if points is None and self._fit is not None:
            points = read_points(self._fit, self._model, self.target)
        if points is not None and points.shape[1] >= FEWEST_DRAWS:
            statistics = get_group(self._fit, "sample_stats") or {}
            self._last = points[0, -1]
            found = self._fold(points, *(np.mean(statistics.get(each, 0.0)) for each in _HEALTH))
            if found.r_hat > SUSPECT_R_HAT:
                self.doubts.append(f"the fit's {found.disagreement}, so new ones took their place")
        if found is None or not self._will_do(found):
            found = self._new_chains(points)
        self._judge(found)
        self._last, fold = found.points[-1, -1], found.symmetry.fold
        return Posterior(
            self.target,
            found.symmetry,
            found.folded,
            lambda count: fold(self._more(count)),
            max(
                found.leapfrogs / USUAL_LEAPFROGS, PYTHON_COST if self.target.density.stepped else 1
            ),
            self._estimator,
        )

    def _will_do(self, draws: _Folded) -> bool:
        if draws.points[..., 0].size < FEWEST_IN_ALL:
            return False
        if self._own:
            return draws.r_hat <= SUSPECT_R_HAT
        return (
            draws.r_hat <= GOOD_R_HAT
            and can_stand_for_posterior(self._fit, self.target, draws.points)
            and self._modes.are_all_sampled(self.target.chain, draws.points)
        )

    def _judge(self, draws: _Folded) -> None:
        """Note what is wrong with the draws that will be used, or refuse them."""
        if draws.r_hat > LARGEST_R_HAT:
            raise ChainsDisagree(f"the {draws.disagreement}")
        if draws.r_hat > SUSPECT_R_HAT:
            self.doubts.append(f"the new {draws.disagreement} too; reparameterize the model")
        # Chains need not visit the copies of a mode, and R-hat has compared their folded draws.
        has_copies = not draws.symmetry.trivial
        if not (has_copies or self._modes.are_all_sampled(self.target.chain, draws.points)):
            self.doubts.append("a mode of the posterior may have been missed or miscounted")
        # A prior alone is sampled for the sake of its constraint, at which trajectories must end.
        if draws.diverging > MOST_DIVERGENCES and self._fit is not None:
            self.doubts.append(
                f"{draws.diverging:.0%} of the draws ended in a divergence, so part of the "
                "posterior may have been missed; raise `target_accept`, or reparameterize the model"
            )

    def _fold(self, points: np.ndarray, diverging: float, leapfrogs: float) -> _Folded:
        target, flat = self.target, points.reshape(-1, points.shape[2])
        blocks = [self._block(variable, span) for variable, span in target.spans.items()]
        symmetry = find_symmetry(blocks, flat, lambda each: log_joint(target, each))
        folded, r_hats = symmetry.fold(flat).reshape(points.shape), {}
        for variable, span in target.spans.items():
            step = math.ceil(max(span.stop - span.start, 1) / MOST_WATCHED)
            r_hat = ess.r_hat(folded[..., span.start : span.stop : step]).max(initial=1)
            named: Tensor = self._variables.get(variable, variable)
            r_hats[named.name] = float(r_hat)
        worst = max(r_hats, key=r_hats.__getitem__)
        return _Folded(
            points, symmetry, folded, r_hats[worst], worst, float(diverging), float(leapfrogs)
        )

    @cached_property
    def _variables(self) -> dict[Tensor, Tensor]:
        return free_variables(self._model)

    def _block(self, variable: Tensor, span: slice) -> Block:
        chain = self.target.chain
        shape = (chain.held if variable in chain.held else chain.positions)[variable].shape
        transform = self._model.rvs_to_transforms.get(self._variables.get(variable))
        kind = _KINDS.get(getattr(transform, "name", None) or "", "other")
        if transform is None:
            kind = "real" if variable.dtype.startswith("float") else "discrete"
        elif getattr(transform, "zerosum_axes", None) == (-1,):
            kind = "zerosum"
        return Block(np.r_[span].reshape(shape), kind)

    def _run_chain(self, draws: int) -> tuple[Warmup, tuple[np.ndarray, np.ndarray]]:
        """Warm a chain up from its present point, and draw."""
        if not self.target.steps:
            add_steps(self._model, self.target, self._rng)
        made = run_chain(self.target, self._modes.mixture, draws, self._rng, self._advance)
        self._warmup, self._last = made[0], made[1][0][0, -1]
        return made

    def _new_chains(self, old: np.ndarray | None) -> _Folded:
        """Chains from the old ones' ends or from the modes. If cheap, they run until they agree."""
        target, modes, first, runs = self.target, self._modes, self._last, []
        for number in range(NEW_CHAINS):
            if old is None or not np.isfinite(target.chain.go_to(old[number % len(old), -1])):
                target.chain.go_to(first)
            modes.start(target.chain, number, np.zeros(target.size, bool))
            runs.append(self._run_chain(NEW_DRAWS))
        points, statistics = map(np.concatenate, zip(*(draws for _, draws in runs)))
        diverging = (statistics[..., DIVERGED] > 0).mean()
        leapfrogs = statistics[..., LEAPFROGS].mean()
        work = NEW_CHAINS * (leapfrogs + 1) * (target.density.observations + 30 * target.size)
        while (found := self._fold(points, diverging, leapfrogs)).r_hat > GOOD_R_HAT:
            if (length := points.shape[1]) >= min(MOST_DRAWS, CHEAP_WORK / work):
                break
            further = []
            for (warmup, _), last in zip(runs, points[:, -1]):
                self._warmup, self._last = warmup, last
                further.append(self._more(length))
            points = np.concatenate([points, further], axis=1)
        return found

    def _more(self, count: int) -> np.ndarray:
        self.target.chain.go_to(self._last)
        if self._warmup is None:
            return self._run_chain(count)[1][0][0]
        points = self.target.draw(self._warmup, count, self._rng)[0]
        self._last = points[-1]
        return points

    def _estimator(self) -> ModelEstimator:
        self.target.chain.go_to(self._last)
        learnt, draws = self._run_chain(NEW_DRAWS)
        return ModelEstimator(self.target, learnt, draws, NEW_DRAWS, self._rng)
