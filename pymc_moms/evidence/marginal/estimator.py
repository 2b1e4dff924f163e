"""The log of the integral of a model's density, from posterior draws.

The first draws of each chain fit a reference distribution, and the others are bridged to it. The
scheduler then lengthens the runs until the tolerance is met.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_moms.evidence.bridge_sampling import Bridge
from pymc_moms.evidence.estimates import Estimate, LazyEstimate
from pymc_moms.evidence.estimator import MOST_NUMBERS, Unreliable, Work
from pymc_moms.evidence.marginal.integrand import Integrand, commonest_stratum
from pymc_moms.evidence.marginal.reference import fit_reference, main_mode
from pymc_moms.evidence.marginal.runs import MoreDraws, PosteriorRun, ReferenceRun, Weights
from pymc_moms.evidence.marginal.symmetry import Symmetry
from pymc_moms.evidence.marginal.tempering import overlap_per_draw, tempered_path
from pymc_moms.evidence.pymc_model import chain_rule
from pymc_moms.evidence.pymc_model.estimator import ModelEstimator, spare_draws
from pymc_moms.evidence.pymc_model.mixture_reference import LEAST_TOTAL_OVERLAP
from pymc_moms.evidence.pymc_model.target import TargetPosterior
from pymc_moms.evidence.scheduler import Job
from pymc_moms.numerics import ess

FEWEST_IN_STRATUM, FEWEST_TO_FIT, FITTED_PER_UNKNOWN = 300, 400, 20
GOOD_OVERLAP, LEAST_OVERLAP = 0.2, 0.04
"""Per draw, of at most 0.5. Below the first a single mode is tried, and below the second a path."""
USUAL_DRAWS, MOST_DRAWS = 8000, 5e5
"""The draws of a default fit with its warm-up, and the most that an estimate may take."""
FINE_SHARE = 1 / 3
"""The part of the tolerance to aim at, where that comes cheap."""
ROUNDING = 0.01
"""The part of a draw that stands for rounding, so that an exact reference's error is not 0."""
MOST_CLUSTERED = 60
"""With more unknowns, the draws are too few to be divided into modes."""


class Posterior(NamedTuple):
    """A posterior, and the ways to get draws from it."""

    target: TargetPosterior
    symmetry: Symmetry
    draws: np.ndarray
    """Whole points by chain and draw, folded by the `symmetry`."""
    more: MoreDraws
    cost: float
    """What each further draw costs, as a multiple of a usual one."""
    estimator: Callable[[], ModelEstimator]
    """Makes the estimator of the probability of a model that is too rare to be counted."""

    @property
    def flat(self) -> np.ndarray:
        return self.draws.reshape(-1, self.draws.shape[2])


def log_integral(posterior: Posterior, tolerance: float, work: Work) -> Estimate:
    """The log of the integral over all models, to within a tolerance. May raise `Unreliable`."""
    log_mass = _first_runs(posterior, work)
    job, target = Job(lambda _: [log_mass], work).start(), posterior.target
    job.refine(tolerance, MOST_DRAWS)
    job.refine(FINE_SHARE * tolerance, 0.5 * spare_draws(target, USUAL_DRAWS, True))
    if not job.estimates:
        raise Unreliable
    return job.estimates[0]


def _first_runs(posterior: Posterior, work: Work) -> LazyEstimate:
    if commonest_stratum(posterior.target, posterior.flat).sum() >= FEWEST_IN_STRATUM:
        return _bridge(posterior, work)
    log_probability, within = _within_one_model(posterior, work)
    log_mass = _bridge(within, work)
    return lambda: log_mass() - log_probability()


def _within_one_model(posterior: Posterior, work: Work) -> tuple[LazyEstimate, Posterior]:
    """The log posterior probability of a central model, and the posterior given that model."""
    target, fold = posterior.target, posterior.symmetry.fold
    chain = posterior.estimator().posterior_chain(work)
    states, points = np.array(chain.states), np.array(chain.points)
    if (target.states(fold(points)) != states).any():
        raise Unreliable("selectable terms switch labels, and no model is visited often")
    central = states[np.abs(states - np.median(states, axis=0)).sum(axis=1).argmin()]
    model = {choice: state for choice, state in enumerate(central.tolist()) if state >= 0}
    log_probability, chain = chain_rule.log_probability(chain, model)

    def more(count: int) -> np.ndarray:
        return fold(chain.run(count)[0])

    return log_probability, posterior._replace(draws=more(4 * FEWEST_IN_STRATUM)[None], more=more)


class _Attempt(NamedTuple):
    """One reference with its bridge, the draws that it was fitted to, and their share of all."""

    weights: Weights
    start: ReferenceRun
    end: PosteriorRun
    bridge: Bridge
    fitted: np.ndarray
    share: float

    @property
    def overlap(self) -> float:
        return overlap_per_draw(self.bridge, self.start, self.end, self.share)


def _bridge(posterior: Posterior, work: Work) -> LazyEstimate:
    """Bridge the commonest stratum: in one step if possible, and else along a path."""
    fitted, share, bridged = _split(posterior)
    integrand = Integrand(posterior.target, posterior.symmetry, fitted, work.rng)
    x, score = fitted[:, integrand.free], integrand.score(fitted)
    if (np.ptp(x, axis=0) == 0).any():
        raise Unreliable("some of its unknowns never moved")
    ends, thinning = integrand.ends(x), _thinning(posterior, integrand)
    # Only point masses and discrete values can hold mass of which no weight gives a sign.
    unseen = 1.0 if posterior.target.values or len(posterior.target.discrete) else ROUNDING

    def connect(weights: Weights, fitted: np.ndarray, share: float) -> _Attempt:
        end = PosteriorRun(weights, bridged, posterior.more, posterior.cost, thinning)
        start = ReferenceRun(weights, max(int(share * end.size), FEWEST_IN_STRATUM))
        return _Attempt(weights, start, end, start.bridge_to(end, unseen), fitted, share)

    def attempt(rows: np.ndarray | slice) -> _Attempt:
        def log_density(part: slice) -> np.ndarray:
            return integrand.log_density_at_draws(fitted[rows][part])

        reference = fit_reference(x[rows], score[rows], log_density, integrand.groups, ends)
        weights = Weights(integrand, reference, work, reflect=integrand.evaluations == 1)
        return connect(weights, x[rows], share * len(x[rows]) / len(x))

    best = attempt(slice(None))
    may_have_modes = best.overlap < GOOD_OVERLAP and 0 < x.shape[1] <= MOST_CLUSTERED
    if may_have_modes and len(rows := main_mode(x, score)) < len(x):
        best = max(best, attempt(rows), key=lambda each: each.bridge.overlap())
    bridges = [best.bridge]
    if best.overlap < LEAST_OVERLAP:
        try:
            plain = Weights(integrand, best.weights.reference, work, reflect=False)
            bridges = _path(connect(plain, best.fitted, best.share))
        except Unreliable:
            if best.bridge.overlap() < LEAST_TOTAL_OVERLAP:
                raise
    log_order = Estimate(posterior.symmetry.log_order)
    return lambda: sum((each.log_ratio() for each in bridges), log_order)


def _thinning(posterior: Posterior, integrand: Integrand) -> int:
    """How many posterior draws to make for each that is used, where discrete sums make that dear.

    Those chains mix slowly, and the bridge would also weigh their draws as if independent.
    """
    if integrand.evaluations == 1:
        return 1
    draws = posterior.draws[..., integrand.free[:MOST_CLUSTERED]]
    time = np.nanmax(len(posterior.flat) / ess.ess(draws), initial=1) if draws.size else 1
    wanted = max(time / 2, integrand.evaluations / 300)
    return int(np.clip(wanted, 1, max(len(posterior.flat) / FEWEST_TO_FIT, 1)))


def _split(posterior: Posterior) -> tuple[np.ndarray, float, np.ndarray]:
    """The first draws that are in their commonest stratum, their share, and the later draws."""
    target, draws = posterior.target, posterior.draws
    chains, length, size = draws.shape
    share = commonest_stratum(target, posterior.flat).mean()
    wanted = min(max(FEWEST_TO_FIT, FITTED_PER_UNKNOWN * size), MOST_NUMBERS / max(size, 1))
    first = int(np.clip(wanted / (share * chains), 1, length // 2))
    # By draw and then chain, so that the draws held out from the fit come from every chain.
    early = draws[:, :first].swapaxes(0, 1).reshape(chains * first, size)
    inside = commonest_stratum(target, early)
    return early[inside], float(inside.mean()), np.concatenate(draws[:, first:])


def _path(ends: _Attempt) -> list[Bridge]:
    reference, rng = ends.weights.reference, ends.weights.work.rng
    last = reference.to_normal(ends.fitted[-64:])[0]
    first = rng.standard_normal(last.shape)
    return tempered_path(ends.weights, (ends.start, first), (ends.end, last), ends.share)
