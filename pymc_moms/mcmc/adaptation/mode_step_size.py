"""Trying the tuned leapfrog step in each mode, most of which warm-up has seldom seen."""

import numpy as np

from pymc_moms.mcmc import sweeps
from pymc_moms.mcmc.adaptation.proposals import Warmup
from pymc_moms.mcmc.chain import Chain
from pymc_moms.mcmc.modes.weights import centres, expected_shares
from pymc_moms.mcmc.state.tuning import ACCEPTANCE, DIVERGED

RAREST, MOST_MODES = 1e-5, 30
DRAWS, DOUBLINGS = 12, 4
STRIDES = 0.6 ** np.arange(12)


def fit_strides(warmup: Warmup, chain: Chain) -> None:
    """Shorten the step in each mode until trajectories hold. Leaves the chain at its point."""
    if (mixture := warmup.mixture) is None or warmup.metric is None:
        return
    shares, strides = expected_shares(mixture), np.ones(len(mixture.weight))
    visited = np.argsort(-shares)[: min(np.count_nonzero(shares > RAREST), MOST_MODES)]
    if len(visited) < 2:
        return
    point, start, rng = chain.target.point, chain.target.point.copy(), np.random.default_rng(0)
    tuning = warmup.tuning._replace(doublings=DOUBLINGS)
    chain.equip(tuning, warmup.landings, warmup.carry, warmup.approximation, warmup.metric)
    for k, centre in zip(visited, centres(chain, mixture, visited)):
        for stride in STRIDES:
            point[:], chain.state.dynamics.stride[0], strides[k] = centre, stride, stride
            chain.begin()
            found = chain.run([sweeps.hamiltonian_sweep], DRAWS, rng, False)[1]
            if not (found[:, DIVERGED].any() or found[:, ACCEPTANCE].mean() < 0.75):
                break
    strides[mixture.first[1:] - 1] = np.minimum.reduceat(strides, mixture.first[:-1])
    point[:], chain.state.dynamics.stride[0] = start, 1.0
    chain.begin()
    warmup.mixture = mixture._replace(stride=strides)
