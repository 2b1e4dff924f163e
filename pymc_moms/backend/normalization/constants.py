"""What must be subtracted from the log integral of a model's density, and what is refused."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_moms.backend.normalization import catalogue, terms
from pymc_moms.backend.normalization.joint import joint_mass, tied_together
from pymc_moms.backend.normalization.marginals import Mass, mass_of, observed_mass
from pymc_moms.common.checks import as_list, check_choice, listing, suggestion
from pymc_moms.fit.marginal import ROLES
from pymc_moms.priors.graphs import is_declared_part_of_prior


class Constants(NamedTuple):
    """The integral of a model's prior as PyMC evaluates it, and what the user has declared."""

    log_mass: float
    """Its log, as far as closed forms and quadrature give it."""
    submodels: list[pm.Model]
    """Models without data, whose integrals are its remaining factors. Names are the model's own."""
    improper: dict[str, str]
    """The canonical form of each improper prior, whose density is left as it is."""
    potentials: dict[str, str]
    """The role of each Potential."""


def read_constants(model: pm.Model, potentials: Any = None, improper: Any = None) -> Constants:
    """Find what keeps the integral of a model's density from being its marginal likelihood.

    `potentials` and `improper` are the user's arguments. Raises a ValueError that names the
    variable or Potential, and the cure, if the marginal likelihood is not defined.
    """
    roles, accepted = read_roles(model, potentials), _read_names(model, improper)
    _check_likelihood(model)
    masses = {rv.name: mass_of(rv, model) for rv in dict.fromkeys(model.free_RVs)}
    masses |= {rv.name: observed_mass(rv, model) for rv in model.observed_RVs}
    tied = [each for each in model.potentials if roles[each.name] == "prior"]
    tied += [model[name] for name, mass in masses.items() if mass.joint]
    log_mass, submodels = 0.0, []
    for group in tied_together(tied, model):
        part = terms.prior_model(model, group)
        members = {rv.name: masses.pop(rv.name) for rv in part.free_RVs}
        mass, improper_members = _group_mass(part, members)
        masses |= improper_members
        log_mass += mass.log
        submodels += [part] * mass.joint
    for name, mass in masses.items():
        if mass.varies:
            raise ValueError(f"{name!r} {mass.varies}")
    forms = {name: mass.improper for name, mass in masses.items() if mass.improper}
    _check_improper(forms, accepted)
    return Constants(float(log_mass + sum(m.log for m in masses.values())), submodels, forms, roles)


def _group_mass(part: pm.Model, members: dict[str, Mass]) -> tuple[Mass, dict[str, Mass]]:
    """The integral of a joint prior, and what is left to be said of its variables."""
    flat = [name for name, mass in members.items() if mass.improper]
    unknown = [name for name, mass in members.items() if mass.joint]
    if not part.potentials:
        if varying := {name: mass for name, mass in members.items() if mass.varies}:
            return Mass(), varying
        if flat:
            raise ValueError(
                f"The prior of {listing(unknown)} can be normalized only together with its "
                f"ancestors, and {listing(flat)} is improper. Give that a proper prior."
            )
    mass = joint_mass(part, members)
    if mass.log == -np.inf:
        names = listing(each.name for each in part.potentials)
        raise ValueError(f"The Potential {names} leaves the prior no mass. Check the constraint.")
    if mass.improper:
        return Mass(), dict.fromkeys(flat or unknown or members, mass)
    return mass, {}


def read_roles(model: pm.Model, potentials: Any) -> dict[str, str]:
    names = [each.name for each in model.potentials]
    if isinstance(potentials, Mapping):
        for name, role in potentials.items():
            if name not in names:
                hint = suggestion(name, names) if names else "It has none."
                raise ValueError(f"`potentials` names {name!r}, no Potential of the model. {hint}")
            check_choice(f"potentials[{name!r}]", role, ROLES)
    elif potentials is not None:
        check_choice("potentials", potentials, ROLES)
        potentials = dict.fromkeys(names, potentials)
    settled = [each.name for each in model.potentials if is_declared_part_of_prior(each)]
    potentials = dict.fromkeys(settled, "prior") | dict(potentials or {})
    if wrong := [name for name in settled if potentials[name] != "prior"]:
        raise ValueError(
            f"The Potential {listing(wrong)} is part of the prior. Give `potentials` as a dict, "
            "and leave it out."
        )
    if missing := [name for name in names if name not in potentials]:
        raise ValueError(
            f"The Potential {listing(missing)} may be part of the prior, which must then be "
            f"normalized, or of the likelihood. Pass potentials={{{missing[0]!r}: 'likelihood'}} "
            "for a density of data that has all its constants, or "
            f"potentials={{{missing[0]!r}: 'prior'}} for a constraint or penalty on the unknowns."
        )
    return {name: potentials[name] for name in names}


def _read_names(model: pm.Model, improper: Any) -> list[str]:
    names, known = as_list(improper), [rv.name for rv in model.free_RVs]
    for name in names:
        if not isinstance(name, str):
            raise ValueError(
                f"`improper` must be a variable's name or a list of them, not {name!r}."
            )
        if name not in known:
            raise ValueError(
                f"`improper` names {name!r}, which is no unobserved variable of the model. "
                f"{suggestion(name, known)}"
            )
    return names


def _check_likelihood(model: pm.Model) -> None:
    for rv in model.basic_RVs:
        if reason := getattr(rv.tag, "unnormalized", None):
            raise ValueError(f"{rv.name!r} {reason}")
        if catalogue.family(rv) == "MinibatchRandomVariable":
            raise ValueError(
                f"The density of {rv.name!r} is scaled by `total_size`, so it gives no marginal "
                "likelihood. Fit all the data, without `total_size`."
            )
        if any(kind.__name__ == "SimulatorRV" for kind in type(rv.owner.op).__mro__):
            raise ValueError(
                f"{rv.name!r} is a pm.Simulator, which has no density and so no marginal "
                "likelihood. Give it a distribution."
            )


def _check_improper(forms: dict[str, str], accepted: list[str]) -> None:
    if proper := [name for name in accepted if name not in forms]:
        raise ValueError(
            f"`improper` names {listing(proper)}, whose prior is proper. Leave it out of that list."
        )
    if refused := [name for name in forms if name not in accepted]:
        raise ValueError(
            f"The prior of {listing(refused)} is improper, so the marginal likelihood has an "
            "arbitrary factor. Use a proper prior. If every model that you compare has this same "
            f"prior, the factor cancels: then pass improper={list(forms)!r}."
        )
