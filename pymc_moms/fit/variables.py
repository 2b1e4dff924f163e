"""Reading a fit's selectable variables, each as one of the `kinds`."""

from collections.abc import Callable, Iterable

from pymc_moms.common.checks import as_list, listing, suggestion
from pymc_moms.fit.groups import Fit, get_group
from pymc_moms.fit.kinds.base import Variable
from pymc_moms.fit.kinds.effect_of_test import EffectOfTest
from pymc_moms.fit.kinds.subspace_choice import SubspaceChoice
from pymc_moms.fit.kinds.term_selection import TermSelection
from pymc_moms.fit.record import (
    ExactTestRecord,
    SelectionRecord,
    SubspacesRecord,
    is_test,
    read_records,
    refuse_test,
)

Names = str | Iterable[str] | None
"""One name, several, or None for all."""

OWN_STATISTICS = {"model_size", "flip_accept", "walk_accept", "surrogate_accept"}
"""Every sampler in this package reports at least one of these."""


_KINDS: dict[str, Callable[..., Variable]] = {
    SelectionRecord.kind: TermSelection,
    SubspacesRecord.kind: SubspaceChoice,
    ExactTestRecord.kind: EffectOfTest,
}


def read_variables(fit: Fit, var_names: Names = None) -> list[Variable]:
    """A fit's selectable variables, or those of them that are named, in the model's order."""
    records = read_records(fit)
    wanted = as_list(var_names)
    if unknown := [name for name in wanted if name not in records]:
        raise ValueError(
            f"`var_names` has {listing(unknown)}, which is not selectable. "
            f"{suggestion(unknown[0], list(records))}"
        )
    names = [name for name in records if name in wanted or not wanted]
    # The terms of one formula have distinct names, whichever variable holds them.
    described = [records[name].fitted for name in names]
    alone = len(names) == 1 or all(each and each.formula for each in described)
    variables = [_KINDS[records[name].kind](fit, name, records[name], alone) for name in names]
    for variable in variables:
        _check_sampler(variable, is_only_variable=len(records) == 1)
    return variables


def read_selections(fit: Fit, var_names: Names = None) -> list[TermSelection]:
    """The variables whose terms are in or out, for the results that only those have."""
    found = [each for each in read_variables(fit, var_names) if isinstance(each, TermSelection)]
    if not found:
        refuse_test(fit, "terms to select")
        raise ValueError(
            "The fit has only Subspaces, and no terms that are in or out. Use `summary`."
        )
    return found


def read_test(fit: Fit, var_names: Names = None) -> EffectOfTest | None:
    """The effect, if the fit is of a test in `stats`."""
    if not is_test(fit):
        return None
    (effect,) = read_variables(fit, var_names)
    assert isinstance(effect, EffectOfTest)
    return effect


def in_choice_order(variables: Iterable[Variable]) -> list[Variable]:
    """The variables in the order in which a fit numbers their choices: selections first."""
    return sorted(variables, key=lambda each: list(_KINDS).index(each.record.kind))


def _check_sampler(variable: Variable, is_only_variable: bool) -> None:
    """Refuse draws from a sampler that cannot land on a point mass.

    The priors refuse such samplers when their density is asked for, but a cached density gets
    past that check. This one looks at the fit alone.
    """
    statistics = get_group(variable.fit, "sample_stats")
    names = set() if statistics is None else set(statistics.data_vars)
    own = not names.isdisjoint(OWN_STATISTICS)
    if own and is_only_variable:
        return
    if variable.misses_point_mass(only_other_samplers=bool(names) and not own):
        raise ValueError(
            f"The draws of {variable.name!r} never land on its point mass. They come from a "
            "sampler that cannot reach one, such as Metropolis, Slice or NUTS, so every result "
            "would be wrong. Sample again without `step` or `nuts_sampler`, or give the variable "
            "to moms.MoMS."
        )
