"""The shape of the package: what it offers, what importing it costs, and which way imports run."""

import ast
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import pymc_moms as moms

ROOT = Path(moms.__file__).parent
MAY_IMPORT = {
    "datasets": set(),
    "tables": set(),
    "priors": {"tables"},
    "graph": {"priors", "numerics"},
    "numerics": set(),
    "evidence": set(),
    "state": {"priors", "numerics"},
    "moves": {"state", "numerics"},
    "chain": {"priors", "graph", "state", "moves", "numerics"},
    "inference": {"evidence", "priors", "graph", "state", "chain", "results", "linear.rare"},
    "linear": {"evidence", "tables", "priors", "state", "numerics", "results"},
    "models": {"tables", "priors"},
    "interop": {"priors"},
    "results": {"tables", "priors", "evidence", "linear.evidence", "linear.rare"},
    "calibration": {"priors", "inference", "linear", "models", "results"},
}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)


def test_every_folder_has_its_place():
    assert {file.parent.name for file in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    for file in (ROOT / folder).rglob("*.py"):
        for name in imports(file):
            if name.startswith("pymc_moms."):
                assert name.removeprefix("pymc_moms.").startswith(
                    ("_", folder, *MAY_IMPORT[folder])
                ), f"{file} imports {name}"
            elif folder in ("numerics", "state", "moves", "chain", "linear", "results", "tables"):
                assert name.split(".")[0] not in ("pymc", "pytensor"), f"{file} imports {name}"


def test_every_library_is_declared_with_a_lowest_version():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    lowest = dict(each.split(">=") for each in project["project"]["dependencies"])
    optional = {"distributed", "pymc_extras", "sklearn", "joblib"}
    used = {name.split(".")[0] for file in ROOT.rglob("*.py") for name in imports(file)}
    assert used - sys.stdlib_module_names - set(lowest) - optional == {"pymc_moms"}


def test_every_public_name_is_documented():
    for module in (moms, moms.linear, moms.models, moms.datasets):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def run(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


def test_importing_loads_no_kernel_or_heavy_library():
    loaded = run(
        "import sys, pymc; before = set(sys.modules); import pymc_moms; "
        "print(*set(sys.modules) - before)"
    ).split()
    assert not [
        name
        for name in loaded
        if name.startswith(("numba", "formulae", "matplotlib", "scipy.special", "pymc_moms.moves"))
        or name.startswith(("bambi", "pymc_extras", "sklearn"))
    ]


@pytest.mark.slow
def test_a_second_process_reuses_the_linear_kernels():
    code = "import pymc_moms as m; d = m.datasets.diabetes(); "
    code += "m.linear.sample(*d); m.linear.enumerate_models(*d)"
    run(code)
    log = run(code, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log and "data saved" not in log
