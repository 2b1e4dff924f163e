"""Chains for the tests of this folder, and PyMC's own density to compare them with."""

from pytensor.compile.mode import Mode

from pymc_moms.backend.density import Density
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.step import select_variables

INTERPRETED = Mode(linker="py", optimizer=None)


def chain_of(model, informed=True, off_limits=(), discrete=False):
    """A chain at the model's initial point."""
    point = model.initial_point()
    with model:
        selected = select_variables(model, None, None, required=False)
        density = Density(model, selected, informed, None, point, discrete)
    chain = Chain(density, point, off_limits)
    chain.load(point)
    return chain


def pymc_log_density(model):
    return model.compile_logp(mode=INTERPRETED)
