"""Labels keep their meaning: in the arguments about terms, and in a factor's levels."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.fit.record import decode
from pymc_moms.formula.design import Design
from pymc_moms.priors.graphs import value_of
from pymc_moms.space.arguments import build_space

TABLE = pd.DataFrame({"y": np.sin(np.arange(12)), "k": np.arange(12) % 4})
each_form = pytest.mark.parametrize("form", [pd.Series.copy, pd.Series.to_xarray])


@each_form
def test_arguments_are_matched_by_label(form):
    def space(**options):
        given = {name: form(pd.Series(each, list("cab"))) for name, each in options.items()}
        return build_space(list("abc"), **given)

    np.testing.assert_allclose(space(inclusion=[0.3, 0.1, 0.2]).marginal, [0.1, 0.2, 0.3])
    np.testing.assert_allclose(space(always=[True, False, False]).marginal, [0.5, 0.5, 1])
    np.testing.assert_allclose(space(never=[False, True, False]).marginal, [0, 0.5, 0.5])
    assert space(groups=["u", "u", "v"]).term.tolist() == [0, 1, 0]


@each_form
@pytest.mark.parametrize(("name", "value"), [("inclusion", 0.5), ("always", True), ("groups", "u")])
def test_labels_that_half_agree_are_refused(form, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        build_space(list("abc"), **{name: form(pd.Series(value, list("abd")))})


@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.transpose, pd.DataFrame.stack])
def test_a_matrix_of_chances_is_matched_by_label(form):
    chances = pd.DataFrame([[0.4, 0.3], [0.2, 0.1]], ["b", "a"], ["v", "u"])
    with pm.Model(coords={"row": ["a", "b"], "column": ["u", "v"]}) as model:
        moms.SpikeSlab("beta", pm.Normal.dist(), form(chances), dims=("row", "column"))
    np.testing.assert_allclose(decode(value_of(model["beta_moms"]))["prior"], [0.1, 0.2, 0.3, 0.4])


def test_genotypes_differ_by_case():
    assert len(Design("y ~ g", TABLE.assign(g=["AA", "Aa", "aa"] * 4)).labels) == 2
    with pytest.raises(ValueError, match="only in case or spaces.*rename"):
        Design("y ~ g", TABLE.assign(g=["NO", "No", "yes"] * 4))


def test_a_power_outside_i_is_questioned():
    with pytest.warns(UserWarning, match=r"For a power write I\(k ?\^ ?2\)"):
        assert Design("y ~ k + k^2", TABLE).groups == ["k"]


def test_bitwise_functions_are_numpy_s():
    found = Design("y ~ np.bitwise_and(k, 2) + np.invert(k > 0)", TABLE).matrix
    np.testing.assert_array_equal(found.T, [TABLE.k & 2, TABLE.k == 0])
    with pytest.raises(ValueError, match="true or false"):
        Design("y ~ np.invert(k)", TABLE)
