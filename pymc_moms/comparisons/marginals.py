"""The marginal likelihoods of several fits: read where they are stored, and otherwise computed."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moms.common.checks import as_list, check_choice, listing, suggestion, warn
from pymc_moms.comparisons.comparability import (
    check_conditions,
    check_data,
    check_improper,
    observed_in,
)
from pymc_moms.evidence.estimator import Unreliable
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.marginal import ROLES, MarginalLikelihood, read_marginal
from pymc_moms.linear import marginal as linear

_REFUSALS = (ValueError, TypeError, NotImplementedError)


class Declarations:
    """What the user says of the Potentials and improper priors of all the models together."""

    def __init__(self, potentials: Any, improper: Any) -> None:
        if potentials is not None:
            for role in potentials.values() if isinstance(potentials, Mapping) else [potentials]:
                check_choice("potentials", role, ROLES)
        self.potentials, self.improper = potentials or {}, as_list(improper)

    def check_names(self, candidates: list["Candidate"]) -> None:
        """Refuse a name that none of the models has."""
        named = [] if isinstance(self.potentials, str) else self.potentials
        for argument, names in (("potentials", named), ("improper", self.improper)):
            known = [name for each in candidates if names for name in each.names(argument)]
            if unknown := [name for name in names if name not in known]:
                hint = suggestion(unknown[0], list(dict.fromkeys(known))) if known else "Omit it."
                raise ValueError(f"`{argument}` has {listing(unknown)}, which no model has. {hint}")

    def roles(self, names: list[str]) -> dict[str, str]:
        """What was said of the Potentials with these names."""
        if isinstance(self.potentials, str):
            return dict.fromkeys(names, self.potentials)
        return {name: self.potentials[name] for name in names if name in self.potentials}


class Candidate:
    """One fit of a comparison, with its marginal likelihood and its model, if it has them."""

    def __init__(self, name: Hashable, fit: Fit) -> None:
        self.name, self.fit, self.linear = name, fit, linear.is_linear(fit)
        self.record = read_marginal(fit)

    @cached_property
    def model(self) -> Any:
        """The PyMC model that the fit carries, if any."""
        from pymc_moms.sampling.marginal_likelihood import model_of  # This loads the compiler.

        return model_of(self.fit)

    def names(self, argument: str) -> list[str]:
        """The names that "potentials" or "improper" may have for this fit."""
        if self.model is not None:
            variables = self.model.potentials if argument == "potentials" else self.model.free_RVs
            return [each.name for each in variables]
        if self.linear:
            return [*linear.IMPROPER] * (argument == "improper")
        return [*getattr(self.record, argument, ())]

    def needs_work(self, tolerance: float, declared: Declarations) -> bool:
        """Whether the stored value is missing, rests on other declarations, or can be refined."""
        if self.record is None:
            if self.linear or self.model is not None:
                return True
            raise ValueError(
                f"The fit {self.name!r} has no marginal likelihood, and no model to compute it "
                "from, as it was loaded from a file or not made by moms.sample. Call "
                "moms.marginal_likelihood(fit, model) on it first."
            )
        stored = self.record.potentials
        changed = [name for name, role in declared.roles([*stored]).items() if role != stored[name]]
        if changed and self.model is None:
            raise ValueError(
                f"The fit {self.name!r} has a marginal likelihood in which {changed[0]!r} is part "
                f"of the {stored[changed[0]]}, and `potentials` says otherwise. Compute it again "
                "with moms.marginal_likelihood(fit, model, potentials=...)."
            )
        rough = self.record.log_ml_mcse > tolerance
        return bool(changed) or (rough and (self.linear or self.model is not None))

    def compute(
        self, declared: Declarations, tolerance: float, rng: np.random.Generator, progressbar: bool
    ) -> None:
        """Compute and store the marginal likelihood."""
        from pymc_moms.sampling.marginal_likelihood import update_marginal

        roles = improper = None
        if self.model is not None:  # What was declared for a stored value still holds.
            before = self.record or MarginalLikelihood(np.nan, np.inf)
            accepted = [*declared.improper, *before.improper]
            roles = before.potentials | declared.roles(self.names("potentials"))
            improper = [name for name in self.names("improper") if name in accepted]
        with naming(self.name):
            options = tolerance, roles, improper, rng, progressbar
            self.record = update_marginal(self.fit, self.model, *options)


@contextlib.contextmanager
def naming(name: Hashable) -> Iterator[None]:
    """Put the fit's name in any refusal."""
    try:
        yield
    except Unreliable as reason:
        raise _untrusted(name, f", because {reason}") from None
    except _REFUSALS as error:
        kind = next(each for each in _REFUSALS if isinstance(error, each))
        raise kind(f"In the fit {name!r}: {error}") from error


def _untrusted(name: Hashable, reason: str = "") -> ValueError:
    return ValueError(
        f"The fit {name!r} has no marginal likelihood that can be trusted{reason}. Fit it again "
        "with more draws, or leave it out."
    )


def marginal_likelihoods(
    fits: Mapping[Any, Fit],
    tolerance: float,
    declared: Declarations,
    rng: np.random.Generator,
    progressbar: bool,
) -> dict[Hashable, MarginalLikelihood]:
    """Each fit's marginal likelihood. Fits that cannot be compared are refused as soon as known."""
    stored = {name: read_marginal(fit) for name, fit in fits.items()}
    check_data(
        {name: each.data if each else observed_in(fits[name]) for name, each in stored.items()}
    )
    check_conditions(fits)
    candidates = [Candidate(name, fit) for name, fit in fits.items()]
    pending: dict[int, list[Candidate]] = {}  # A fit may come under several names.
    for each in sorted(candidates, key=lambda each: not each.linear):  # The quickest first.
        if each.needs_work(tolerance, declared):
            pending.setdefault(id(each.fit), []).append(each)
    declared.check_names(candidates)
    for (first, *others), seed in zip(pending.values(), rng.integers(2**63, size=len(pending))):
        _checked(candidates)
        first.compute(declared, tolerance, np.random.default_rng(seed), progressbar)
        for each in others:
            each.record = first.record
    records = _checked(candidates)
    for name, record in records.items():
        if not np.isfinite([record.log_ml, record.log_ml_mcse]).all():
            raise _untrusted(name)
        for message in record.cautions(tolerance):
            warn(f"In the fit {name!r}: {message}")
    return records


def _checked(candidates: list[Candidate]) -> dict[Hashable, MarginalLikelihood]:
    """The marginal likelihoods that are known so far, if they may be compared."""
    records = {each.name: each.record for each in candidates if each.record is not None}
    check_data({name: each.data for name, each in records.items()})
    check_improper(records)
    return records
