"""The old home of two constants of `sweeps`."""

from pymc_moms.mcmc import sweeps

HEIGHT, STATISTICS = sweeps.LOG_DENSITY, sweeps.STATISTICS
