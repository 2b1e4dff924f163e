"""The beta-binomial prior over models."""

from dataclasses import dataclass

import numpy as np
import scipy

from pymc_moms.common.checks import check_positive


@dataclass(frozen=True)
class BetaBinomial:
    """Terms share one inclusion probability, which is Beta(a, b) and integrated out.

    Pass it as `inclusion`. The default gives every model size the same prior probability, so
    that adding candidates does not by itself add false discoveries. Terms named in `always` or
    `never` do not count.

    Parameters
    ----------
    a, b : float
        The Beta distribution's parameters. Without restrictions, each term's prior inclusion
        probability is ``a / (a + b)``.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> fit = moms.linear.enumerate_models(X, y, inclusion=moms.BetaBinomial(1, 1))
    """

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        check_positive("a", self.a)
        check_positive("b", self.b)


def size_weights(prior: BetaBinomial, always: int, free: int, terms: int) -> np.ndarray:
    """The log prior of one model of 0, 1, ..., `terms` terms, of which `always` are always in."""
    chosen = np.clip(np.arange(terms + 1) - always, 0, free)
    return scipy.special.betaln(prior.a + chosen, prior.b + free - chosen) - scipy.special.betaln(
        prior.a, prior.b
    )
