from pymc_moms import datasets
from pymc_moms.priors.beta_binomial import BetaBinomial
from pymc_moms.priors.g_prior import JZS, GPrior
from pymc_moms.priors.spike_slab import SpikeSlab
from pymc_moms.priors.subspaces import Subspaces
from pymc_moms.step.moms import MoMS
