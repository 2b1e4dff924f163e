"""The examples in docs/interop.md, which are fenced as `py` because each needs its own library."""

import re
from pathlib import Path

import pytest

import pymc_moms as moms
from pymc_moms.compat.versions import PYMC_6

PAGE = (Path(__file__).parents[2] / "docs" / "interop.md").read_text("utf-8")
LIBRARIES = ["bambi", "pymc_extras", "pymc_marketing", "causalpy", "sklearn"]
BLOCKS = dict(zip(LIBRARIES, re.findall(r"```py\n(.*?)```", PAGE, re.DOTALL), strict=True))
STRONG = {
    "bambi": ["BMI", "BP"],
    "pymc_marketing": ["gamma_control[price]", "saturation_beta[tv]"],
    "causalpy": ["beta[unit_0, Intercept]", "beta[unit_0, price]"],
    "sklearn": ["BMI", "BP", "S5", "SEX"],
}


@pytest.mark.slow
@pytest.mark.parametrize("library", BLOCKS)
def test_example(library):
    if library == "causalpy" and PYMC_6:
        pytest.skip("CausalPy needs PyMC 5.")
    pytest.importorskip(library)
    exec(BLOCKS[library], names := {"__name__": "__main__"})
    if library in STRONG:
        pip = moms.summary(names["fit"], by="term")["pip"]
        assert sorted(pip.index[pip > 0.9]) == STRONG[library]
