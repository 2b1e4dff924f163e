"""The shape of the package: what it offers, what importing it costs, and which way imports run."""

import ast
import graphlib
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import cloudpickle
import pymc as pm
import pytest

import pymc_moms as moms
from pymc_moms.compat.installed import PYMC_6

ROOT = Path(moms.__file__).parent
LAYERS = [
    "calibration",
    "sklearn",
    "interop",
    "hypotheses",
    "models",
    "stats",
    "comparisons",
    "sampling",
    "linear",
    "results",
    "evidence",
    "mcmc",
    "backend",
    "priors",
    "fit",
    "space",
    "formula",
    "data",
    "numerics",
    "compat",
    "common",
    "datasets",
]
"""Imports go down this list, and never up (docs/architecture.md)."""
WITHOUT_PYMC = ["comparisons", "linear", "results", "mcmc", "space", "formula", "data", "numerics"]
WITHOUT_PYMC += ["stats"]


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def module_of(file):
    return ".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(file): file for file in ROOT.rglob("*.py")}


def own_imports(module):
    """The modules of this package that one imports, inside functions and for typing too."""
    names = (name for name in imports(MODULES[module]) if name.startswith("pymc_moms"))
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def layer_of(module):
    return module.split(".")[1]


def test_every_module_has_a_layer():
    assert {layer_of(module) for module in MODULES if module != "pymc_moms"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_down_the_layers(layer):
    below = {f"pymc_moms.{each}" for each in LAYERS[LAYERS.index(layer) :]}
    assert not [
        f"{module} imports {name}"
        for module in MODULES
        if module.startswith(f"pymc_moms.{layer}")
        for name in own_imports(module)
        if ".".join(name.split(".")[:2]) not in below
    ]


def test_no_files_import_each_other():
    graphlib.TopologicalSorter({module: own_imports(module) for module in MODULES}).prepare()


@pytest.mark.parametrize("layer", WITHOUT_PYMC)
def test_arithmetic_and_results_know_no_pymc(layer):
    for file in (ROOT / layer).rglob("*.py"):
        assert not {name.split(".")[0] for name in imports(file)} & {"pymc", "pytensor"}, file


def test_every_library_is_declared_with_a_lowest_version():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    lowest = dict(each.split(">=") for each in project["project"]["dependencies"])
    optional = {"distributed", "pymc_extras", "sklearn", "joblib"}
    used = {name.split(".")[0] for file in ROOT.rglob("*.py") for name in imports(file)}
    assert used - sys.stdlib_module_names - set(lowest) - optional == {"pymc_moms"}


def test_every_public_name_is_documented():
    for module in (moms, moms.linear, moms.models, moms.stats, moms.datasets):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def run(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def test_declaring_a_prior_loads_no_kernel_or_heavy_library():
    loaded = run(
        "import sys, pymc; before = set(sys.modules); from pymc_moms import MoMS, SpikeSlab; "
        "print(*set(sys.modules) - before)"
    ).split()
    heavy = ("numba", "formulae", "matplotlib", "scipy.special", "bambi", "pymc_extras", "sklearn")
    assert not [name for name in loaded if name.startswith((*heavy, "pymc_moms.mcmc.moves"))]


def test_exact_linear_fits_leave_pymc_unimported():
    code = """
import logging, sys
import pymc_moms as moms
X, y = moms.datasets.diabetes()
fits = [moms.linear.enumerate_models(X, y)]
logging.getLogger("pymc").handlers[0].setStream(sys.stdout)
table = X.assign(y=y, sex=X["SEX"] > 1, old=X["AGE"] > 50)
fits += [moms.linear.anova("y ~ sex * old", table)]
for fit in fits:
    print(moms.summary(fit))
print(*{type(fit).__name__ for fit in fits}, *sys.modules)
"""
    *shown, last = run(code).splitlines()
    kind, *loaded = last.split()
    assert kind == ("DataTree" if PYMC_6 else "InferenceData")
    assert any("terms to select" in line for line in shown)  # The log is shown without PyMC too.
    # ArviZ 0, whose class the fit has under PyMC 5, imports the last three itself.
    slow = {"pymc", "pytensor", "formulae"} | (
        {"matplotlib", "scipy.stats", "scipy.optimize"} if PYMC_6 else set()
    )
    assert not slow & set(loaded)


def test_an_unpickled_model_gets_the_step(tmp_path):
    with pm.Model() as model:
        moms.SpikeSlab("beta", pm.Normal.dist(), shape=2)
    (tmp_path / "model").write_bytes(cloudpickle.dumps(model))
    code = f"import pickle, pymc; pickle.load(open({str(tmp_path / 'model')!r}, 'rb')); "
    assert "MoMS" in run(code + "print(pymc.STEP_METHODS)")


@pytest.mark.slow
def test_a_second_process_reuses_the_linear_kernels():
    code = "import pymc_moms as m; d = m.datasets.diabetes(); "
    code += "m.linear.sample(*d); m.linear.enumerate_models(*d)"
    run(code)
    log = run(code, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log and "data saved" not in log
