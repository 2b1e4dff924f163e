"""A fit's priors, sampler and diagnostics, in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_moms.fit.descriptions import describe_family, number
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.record import SelectionRecord, SubspacesRecord
from pymc_moms.fit.slabs import AnovaSlab, DistributionSlab, GSlab, JZSSlab, LinearSlab
from pymc_moms.fit.variables import Selection, Variable

_SAMPLERS = {
    "collapsed": "collapsed Gibbs sampling",
    "rjmcmc": "reversible jump MCMC",
}


def describe(fit: Fit, variables: Sequence[Variable], table: pd.DataFrame) -> str:
    return " ".join([*map(_prior, variables), _sampler(fit, variables[0], table)])


def _prior(variable: Variable) -> str:
    if isinstance(variable, Selection):
        slab = _slab(variable.record)
        return f"The included coefficients of {variable.name} had {slab}, and {_models(variable)}."
    record = variable.record
    assert isinstance(record, SubspacesRecord)
    shares = (f"{label} {p:.3g}" for label, p in zip(record.labels, record.prior))
    return f"The subspaces of {variable.name} had prior probabilities {', '.join(shares)}."


def _slab(record: SelectionRecord) -> str:
    match record.slab:
        case DistributionSlab(family, parameters):
            return describe_family(family, parameters)
        case AnovaSlab(description):
            return description
        case LinearSlab(mixing):
            return _g_prior(*mixing[:4])
        case JZSSlab(rate):
            return f"a Jeffreys-Zellner-Siow prior, with g ~ InverseGamma(1/2, {rate:.6g})"
        case GSlab() if isinstance(record.g, str):
            return f"Zellner's g-prior, where g had {record.g}"
        case GSlab():
            return "Zellner's g-prior" + ("" if record.g is None else f" with g = {record.g:.8g}")
    return (record.fitted and record.fitted.slab) or "the prior that the model gave them"


def _g_prior(kind: int, scale: float, a: float, rows: int) -> str:
    from pymc_moms.evidence.closed_form import AIC, BIC, HYPER, JZS, LOCAL

    if kind in (BIC, AIC):
        return f"a flat prior, with {'BIC' if kind == BIC else 'AIC'} as the models' evidence"
    if kind == LOCAL:
        return "Zellner's g-prior with each model's g estimated by local empirical Bayes"
    if kind == JZS:
        width = np.sqrt(2 * scale / rows)
        return (
            f"a Jeffreys-Zellner-Siow prior with scale {width:.3g}, that is "
            f"g ~ InverseGamma(1/2, {scale:.6g})"
        )
    if kind == HYPER:
        return f"a hyper-g{'/n' * (scale != 1)} prior with a = {a:g}"
    return f"Zellner's g-prior with g = {scale:.8g}"


def _models(variable: Selection) -> str:
    space = variable.space
    if not space.free.any():
        return "the prior fixed every term in or out"
    weights = space.size_weight[np.isfinite(space.size_weight)]
    if np.ptp(weights) > 0 or not variable.record.joint:
        chance = number(variable.prior[space.free])
        text = f"the probability of inclusion had a prior of its own, giving each term {chance}"
    else:
        chance = number(expit(space.log_odds[space.free]))
        text = f"each term had prior inclusion probability {chance}"
    limits = ["no term without those that it requires"] * bool(space.requires)
    if space.size_weight[-1] == -np.inf:
        limits.append(f"at most {np.flatnonzero(np.isfinite(space.size_weight))[-1]} terms")
    if space.max_columns < len(space.term):
        limits.append(f"at most {space.max_columns:,} columns")
    if space.excludes:
        limits.append("only models of full rank")
    return text + (f" before restrictions ({'; '.join(limits)})" if limits else "")


def _sampler(fit: Fit, variable: Variable, table: pd.DataFrame) -> str:
    if variable.exact is not None:
        return f"All {int(variable.exact['count']):,} models were enumerated with pymc-moms."
    method = _SAMPLERS.get(
        getattr(variable.record, "method", ""),
        "MCMC on a mixture of mutually singular distributions",
    )
    chains, draws = variable.values.shape[:2]
    text = (
        f"The posterior was sampled with pymc-moms by {method}, in {chains} "
        f"chain{'s' * (chains > 1)} of {draws:,} draws after warm-up"
    )
    if not np.isnan(ess := table["ess"].min()):
        text += (
            f"; for inclusion, the largest R-hat was {table['r_hat'].max():.2f} and the smallest "
            f"effective sample size {float(f'{ess:.2g}'):,.0f}"
        )
    stats = get_group(fit, "sample_stats")
    if stats is not None and "diverging" in stats:
        count = int(stats["diverging"].sum())
        text += f", with {count or 'no'} divergent transition{'s' * (count != 1)}"
    return text + "."
