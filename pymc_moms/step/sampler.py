"""One draw of the step: which sweeps run, in what order."""

import numba
import numpy as np

from pymc_moms.moves import sweeps
from pymc_moms.moves.surrogate import Approximation
from pymc_moms.moves.tuning import EXCURSION, FLIP, GLIDE, HOP, JUMP, SWAP, WALK, Tuning
from pymc_moms.step import search
from pymc_moms.step import warmup as warming
from pymc_moms.step.chain import Chain
from pymc_moms.step.fitting import Warmup, adapt_scales

FULL_MODEL_SWEEPS = 4
RATES = {
    "flip_accept": (FLIP, SWAP, JUMP, HOP),
    "walk_accept": (WALK, GLIDE),
    "surrogate_accept": (EXCURSION,),
}


def draw(chain: Chain, warmup: Warmup, repeats: int, tune: bool, rng: np.random.Generator) -> None:
    """Advance the chain from the point that it has loaded."""
    target, selection, report = chain.target, chain.selection, chain.report
    report.counts[:] = 0
    report.surprise[:] = -1.0
    between_models = not warmup.in_full_model
    for _ in range(repeats if between_models else FULL_MODEL_SWEEPS):
        tuning = warmup.tuning
        options = tuning, report, between_models, rng
        if chain.count and (tuning.walk_share == 1 or rng.random() < tuning.walk_share):
            chain.run(sweeps.random_walk_sweep, chain.with_predictor(), selection, *options)
            if chain.keeper is not None:
                chain.begin()
        if warmup.approximation is not None:
            surrogate = chain.surrogate(warmup.approximation)
            chain.run(sweeps.informed_sweep, target, selection, surrogate, *options)
            for product in chain.products:
                sweeps.factor_sweep(target, product, warmup.approximation.support, rng)
        if chain.values > chain.count and warmup.landings is not None:
            sweeps.subspace_sweep(target, warmup.landings, warmup.carry, tuning, report, rng)
        if tune:
            adapt_scales(warmup, report.walked)
    if tune:
        warming.advance(warmup, chain, rng)


def statistics(chain: Chain) -> dict[str, float]:
    """A rate whose moves were not tried in this draw keeps its last value."""
    counts, rates = chain.report.counts.tolist(), chain.rates
    for name, kinds in RATES.items():
        tried = accepted = 0
        for kind in kinds:
            tried += counts[kind][0]
            accepted += counts[kind][1]
        rates[name] = accepted / tried if tried else rates.get(name, 0.0)
    return rates | {"model_size": int(np.count_nonzero(chain.selection.included))}


def precompile(chain: Chain) -> None:
    """Load the kernels in this process, so that forked chains do not each compile them."""
    vector, matrix, rng = np.zeros(1), np.zeros((1, 1)), np.random.default_rng(0)
    state = chain.target, chain.selection
    options = Tuning(vector, vector, np.zeros((0, 3), np.int64)), chain.report, True, rng
    calls: list[tuple] = [(search.find_scales, chain.target, vector, vector, True)]
    if chain.count:
        calls.append((sweeps.random_walk_sweep, *state, *options))
    if chain.count and chain.gradient is not None:
        surrogate = chain.surrogate(Approximation(vector, matrix, matrix, vector, matrix, matrix))
        calls.append((sweeps.informed_sweep, *state, surrogate, *options))
    for function, *arguments in calls:
        function.compile(tuple(map(numba.typeof, arguments)))
