"""Non-centred effects are found however the product is written."""

import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.mcmc.chain import Chain
from pymc_moms.sampling.sample import compile_model

GROUP, X = np.arange(12) % 3, np.linspace(-1, 2, 12)
BASIS = np.column_stack([X, X**2])
SDS = np.array([0.5, 4.0])
# The effects' shape, their share of the predictor, and the SD that each should be given.
WAYS = {
    "scaled, then indexed": (3, lambda sd, z: (sd[0] * z)[GROUP], 0.5),
    "indexed, then scaled": (3, lambda sd, z: z[GROUP] * sd[1], 4.0),
    "data first": (3, lambda sd, z: X * sd[1] * z[GROUP], 4.0),
    "data between": (3, lambda sd, z: z[GROUP] * X * sd[0] * sd[1], 2.0),
    "broadcast": (3, lambda sd, z: ((sd[0] * z)[:, None] + X.reshape(3, 4)).ravel(), 0.5),
    "by column": ((3, 2), lambda sd, z: (sd * z)[GROUP].sum(axis=1), SDS),
    "rows, then by column": ((3, 2), lambda sd, z: (z[GROUP] * sd * X[:, None]).sum(axis=1), SDS),
    "summed": (12, lambda sd, z: sd[1] * z.cumsum(), 4.0),
    "summed from 0": (11, lambda sd, z: sd[0] * pm.math.concatenate([[0.0], z]).cumsum(), 0.5),
    "summed by row": ((2, 6), lambda sd, z: (sd[:, None] * z.cumsum(1)).ravel(), SDS[:, None]),
    "weights of a basis": (2, lambda sd, z: BASIS @ (sd * z), SDS),
    "scaled basis": (2, lambda sd, z: (BASIS * sd) @ z, SDS),
    "by slice": (
        (3, 2),
        lambda sd, z: (sd[0] * z[:, 0])[GROUP] + X * (sd[1] * z[:, 1])[GROUP],
        SDS,
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_each_effect_gets_its_sd(way):
    shape, share, truth = WAYS[way]
    with pm.Model() as model:
        sd = moms.SpikeSlab("sd", pm.HalfNormal.dist(), shape=2)
        pm.Normal("y", pm.Normal("intercept") + share(sd, pm.Normal("z", shape=shape)), observed=X)
    point = model.initial_point() | {"sd": SDS}
    chain = Chain(compile_model(model, point), point)
    chain.load(point)
    assert chain.levels.function() and len(chain.levels.hierarchy.selectable) == 2
    found = 1 / chain.levels.hierarchy.location_scale[1]
    np.testing.assert_allclose(found, np.broadcast_to(truth, shape).ravel())
