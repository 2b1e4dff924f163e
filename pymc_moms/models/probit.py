"""The probit link. PyMC's own loses its gradient in the tails, where warm-up may go."""

import numpy as np
import pytensor.tensor as pt

from pymc_moms.priors.graphs import Tensor


def _sign(value: Tensor) -> Tensor:
    """1 or -1 and never 0, so that the gradient of ``sign * value`` is right at a start of 0."""
    return pt.switch(value < 0, -1.0, 1.0)


def probit_log_odds(predictor: Tensor) -> Tensor:
    """logit(Φ(x)), without computing Φ, which rounds to 1 from x = 8.3 on."""
    size = _sign(predictor) * predictor
    near = pt.minimum(size, 30.0)  # Further out, erfc is about to underflow.
    tail = 0.5 * pt.erfc(near / np.sqrt(2))
    return _sign(predictor) * (pt.log1p(-tail) - pt.log(tail) + 0.5 * (size**2 - near**2))


def ordered_probit(predictor: Tensor, cutpoints: Tensor) -> Tensor:
    """The probability of each level in each row, under the cumulative probit model."""
    distance = cutpoints - predictor[:, None]
    sign, zeros = _sign(distance), pt.zeros_like(predictor)[:, None]
    # Φ is a step less a signed tail. Differencing the two apart keeps the digits of both tails.
    step = pt.concatenate([zeros, 0.5 + 0.5 * sign, zeros + 1], axis=1)
    tail = 0.5 * sign * pt.erfc(sign * distance / np.sqrt(2))
    tail = pt.concatenate([zeros, tail, zeros], axis=1)
    return (step[:, 1:] - step[:, :-1]) - (tail[:, 1:] - tail[:, :-1])
