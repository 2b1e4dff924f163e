"""PyMC's check after sampling, made to understand selectable variables.

It takes every variable for continuous, so a coefficient that is rightly always 0 makes it divide by
zero, and one that is seldom in makes it report poor mixing. It has no hook, so it is wrapped. A
model without a selectable variable gets PyMC's own check, untouched.
"""

import functools
from collections.abc import Callable
from typing import Any

from pymc.stats.convergence import SamplerWarning, WarningType, warn_divergences, warn_treedepth

from pymc_moms.compat.pymc_internals import wrap_convergence_checks
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SUFFIX, read_records


def _for_selection(original: Callable[[Fit, Any], list]) -> Callable[[Fit, Any], list]:
    @functools.wraps(original)
    def run_convergence_checks(fit: Fit, model: Any) -> list:
        if not any(rv.name + SUFFIX in model.named_vars for rv in model.free_RVs):
            return original(fit, model)
        from pymc_moms.results import diagnostics

        posterior = get_group(fit, "posterior")
        if posterior is None or posterior.sizes["draw"] < diagnostics.FEWEST_DRAWS:
            return original(fit, model)
        try:
            switches = {record.indicator for record in read_records(fit).values()}
            others = [rv.name for rv in model.free_RVs if rv.name not in switches]
            problems = diagnostics.problems(fit, others)
        except ValueError:  # A fit that the results refuse must still reach its owner.
            return original(fit, model)
        named = [SamplerWarning(WarningType.CONVERGENCE, each, "warn") for each in problems]
        return warn_divergences(fit) + warn_treedepth(fit) + named

    return run_convergence_checks


def install() -> None:
    """Put the check in PyMC's place. Importing the `MoMS` step does so."""
    wrap_convergence_checks(_for_selection)
