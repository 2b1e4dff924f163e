"""What MoMS does for the steps beside it."""

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag

import pymc_moms as moms
from pymc_moms.compat.pymc_internals import narrow_metrics
from tests.checks import QUIET


def test_raw_predictors_do_not_slow_pymcs_nuts():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3))
    y = X[:, 0] + rng.normal(size=100)
    with pm.Model():
        data, beta = pm.Data("X", X), moms.SpikeSlab("beta", pm.Normal.dist(), shape=3)
        pm.Normal("y", pm.Flat("intercept") + data @ beta, pm.HalfNormal("sigma"), observed=y)
        steps, fits = [moms.MoMS(), pm.NUTS(pm.modelcontext(None).free_RVs[1:])], []
        for offset in (0, 200):
            pm.set_data({"X": X + offset})
            fits.append(pm.sample(200, tune=500, chains=1, step=steps, random_seed=1, **QUIET))
    centred, raw = (float(fit.sample_stats["n_steps"].mean()) for fit in fits)
    assert raw < 1.5 * centred


def test_a_users_mass_matrix_is_left_alone():
    class Step:
        potential = QuadPotentialDiag(np.ones(2))

    narrow_metrics([Step(), object()])
    assert type(Step.potential) is QuadPotentialDiag
