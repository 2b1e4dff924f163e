"""The other libraries are imported only when used, and a missing one is named."""

import sys

import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.common.checks import require


def hide(monkeypatch, library):
    for name in [library, *(each for each in sys.modules if each.startswith(f"{library}."))]:
        monkeypatch.setitem(sys.modules, name, None)


def test_a_missing_library_is_named(monkeypatch):
    prior = moms.SpikeSlabPrior(pm.Normal.dist())
    for library in ("bambi", "sklearn", "pymc_extras"):
        hide(monkeypatch, library)
    monkeypatch.delitem(sys.modules, "pymc_moms.sklearn", raising=False)
    monkeypatch.delitem(vars(moms), "sklearn", raising=False)
    for package, use in [
        ("bambi", lambda: moms.select(None)),
        ("scikit-learn", lambda: moms.sklearn),
        ("pymc-extras", prior.sample_prior),
    ]:
        with pytest.raises(ImportError, match=f"pip install {package}`"):
            use()
    exec("from pymc_moms import *", {})
    with pm.Model():
        assert prior.create_variable("beta").name == "beta"


def test_a_broken_library_is_not_called_missing(tmp_path, monkeypatch):
    (tmp_path / "broken_library.py").write_text("import its_missing_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match="its_missing_dependency"):
        require("broken_library", "broken-library", "This")
