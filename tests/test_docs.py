"""The manual's examples run, and every public name has a complete entry in the reference."""

import doctest
import importlib.util
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs" / "index.md"
EXPERIMENT = ROOT / "docs" / "experiment.md"
NUMBER = re.compile(r"-?\d+\.\d+(?:e[+-]\d+)?")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
MODULES = [moms, moms.linear, moms.models, moms.stats, moms.datasets, moms.calibration]
if importlib.util.find_spec("sklearn"):
    MODULES.append(moms.sklearn)
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
CALLABLES = [name for name, each in PUBLIC.items() if callable(each)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    block = r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?"
    for code, shown in re.findall(block, page.read_text("utf-8"), re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        # Only the tutorial is exact: the README's table has Monte Carlo error. A progress bar may
        # come before what is shown.
        if page == TUTORIAL and shown:
            assert printed.split()[-len(shown.split()) :] == shown.split()
        if page == EXPERIMENT and shown:  # Its paragraph quotes these, up to Monte Carlo error.
            expected, found = (list(map(float, NUMBER.findall(each))) for each in (shown, printed))
            np.testing.assert_allclose(found[-len(expected) :], expected, rtol=0.005, atol=0.15)
    plt.close("all")
    if "fit" in names:
        assert moms.summary(names["fit"])["pip"].max() > 0.99


@pytest.mark.parametrize("name", CALLABLES)
def test_docstring_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "pymc_moms.select":
        pytest.importorskip("bambi")
    if name == "pymc_moms.SpikeSlabPrior":
        pytest.importorskip("pymc_extras")
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"moms": moms, "pm": pm, "np": np}, name, None, 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert result.failed == 0


def test_the_reference_lists_every_public_name_once():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/api/*.md"))
    entries = re.findall(r"::: (\S+)", pages)
    index = re.findall(r"#(pymc_moms[\w.]+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert sorted(index) == sorted(entries)
    assert sorted(entries) == sorted({*PUBLIC, "pymc_moms.sklearn.SpikeSlabRegressor"})


@pytest.mark.parametrize("name", CALLABLES)
def test_reference_entry_is_complete(name):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(PUBLIC[name]), flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2]))
    # An entry is a line with one name and its type, and then an indented description.
    parameters = sections.get("Parameters", "") + sections.get("Other Parameters", "")
    entries = re.findall(r"^\**(\w+) : .+\n +\S", parameters, re.MULTILINE)
    assert sorted(entries) == sorted(inspect.signature(PUBLIC[name]).parameters)
    assert inspect.isclass(PUBLIC[name]) or re.match(r".+\n +\S", sections.get("Returns", ""))
    assert ">>>" in sections.get("Examples", "")
