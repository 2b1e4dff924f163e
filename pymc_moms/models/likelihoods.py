"""Likelihoods that PyMC lacks, or whose gradient it loses in the tails, where warm-up may go."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moms.priors.symbolic import Tensor

_FAR = 30.0
"""Beyond this many SDs, erfc is about to underflow."""


def _sign(value: Tensor) -> Tensor:
    """Never 0, so that the gradient of ``sign * value`` is right at the usual start."""
    return pt.switch(value < 0, -1.0, 1.0)


def probit_log_odds(predictor: Tensor) -> Tensor:
    """logit(Φ(x)). Φ itself rounds to 1 from x = 8.3 on."""
    size = _sign(predictor) * predictor
    near = pt.minimum(size, _FAR)
    tail = 0.5 * pt.erfc(near / np.sqrt(2))
    return _sign(predictor) * (pt.log1p(-tail) - pt.log(tail) + 0.5 * (size**2 - near**2))


def ordered_probit(name: str, predictor: Tensor, given: Mapping[str, Any], **more: Any) -> Tensor:
    distance = given["cutpoints"] - predictor[:, None]
    sign, zeros = _sign(distance), pt.zeros_like(predictor)[:, None]
    # Φ is a step less a signed tail. Differencing the two apart keeps the digits of both tails.
    step = pt.concatenate([zeros, 0.5 + 0.5 * sign, zeros + 1], axis=1)
    tail = 0.5 * sign * pt.erfc(sign * distance / np.sqrt(2))
    tail = pt.concatenate([zeros, tail, zeros], axis=1)
    chances = (step[:, 1:] - step[:, :-1]) - (tail[:, 1:] - tail[:, :-1])
    return pm.Categorical(name, p=chances, **more)


def censored_weibull(name: str, predictor: Tensor, given: Mapping[str, Any], **more: Any) -> Tensor:
    """`predictor` is the log of the scale. Draws are times to the event, with no censoring."""
    event = pm.Data("event", given["event"])
    return pm.CustomDist(
        name, predictor, given["shape"], event, dist=_weibull, logp=_weibull_logp, **more
    )


def _weibull(predictor: Tensor, shape: Tensor, event: Tensor, size: Any) -> Tensor:
    return pm.Weibull.dist(shape, pt.exp(predictor), size=size)


def _weibull_logp(time: Tensor, predictor: Tensor, shape: Tensor, event: Tensor) -> Tensor:
    log_cumulative_hazard = shape * (pt.log(time) - predictor)
    log_hazard = log_cumulative_hazard + pt.log(shape) - pt.log(time)
    return event * log_hazard - pt.exp(log_cumulative_hazard)
