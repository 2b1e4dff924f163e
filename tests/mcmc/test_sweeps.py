"""The loop passes each sweep the parts that it names, and records what the sweeps did."""

import copy
import inspect
import re

import numpy as np
import pytest

from pymc_moms.mcmc import sampler, sweeps
from pymc_moms.mcmc.adaptation import warmup
from tests.mcmc.chains import chain_of
from tests.mcmc.moves.test_moves import logistic_model


@pytest.mark.parametrize("sweep", sweeps.SWEEPS, ids=lambda sweep: sweep.__name__)
def test_a_sweep_names_parts_of_the_state_and_uses_them_all(sweep):
    *parts, last = inspect.signature(sweep).parameters.values()
    assert last.name == "rng"
    body = inspect.getsource(sweep.py_func).rpartition('"""')[2]
    for part in parts:
        assert part.annotation is sweeps.State.__annotations__[part.name]
        assert re.search(rf"\b{part.name}\b", body)


def test_batches_change_no_draw_and_the_statistics_describe_the_points():
    chain, rng = chain_of(logistic_model()), np.random.default_rng(0)
    learnt = warmup.start(chain)
    assert sum(sampler.warm_up(chain, learnt, 100, rng)) == 100
    start, twin = chain.whole_point(), copy.deepcopy(rng)

    chain.go_to(start)
    points, statistics = sampler.draw(chain, learnt, 40, rng)
    chain.go_to(start)
    batches = [sampler.draw(chain, learnt, size, twin)[0] for size in (1, 9, 30)]
    np.testing.assert_array_equal(np.vstack(batches), points)

    log_targets = [chain.go_to(point) for point in points]
    np.testing.assert_allclose(statistics[:, sweeps.LOG_DENSITY], log_targets)
    sizes = np.count_nonzero(points[:, [0, 1, 2, 4, 5]], axis=1)  # 2 and 3 are one term.
    np.testing.assert_array_equal(statistics[:, sweeps.MODEL_SIZE], sizes)
    assert np.ptp(sizes) > 0
