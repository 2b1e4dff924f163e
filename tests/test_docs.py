"""Every example in the README, the manual and the docstrings runs."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_moms as moms
from benchmarks import workloads

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (moms, moms.linear, moms.models, moms.datasets, moms.calibration)
    for name in module.__all__
    if callable(getattr(module, name))
}


def run_page(page):
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    plt.close("all")
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(page)
    if "recall_model" in names:
        data = workloads.recall(8, 18).rename(columns={"y": "recalled", "item": "word"})
        assert len(names["recall_model"](data).coords["term"]) == 9
    if "fit" in names:
        assert moms.summary(names["fit"])["pip"].max() > 0.99


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if ">>>" in each.__doc__])
def test_docstring_example(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"moms": moms, "pm": pm, "np": np}, name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0


def test_the_api_page_lists_every_public_name():
    assert set(re.findall(r"::: (\S+)", (ROOT / "docs" / "api.md").read_text("utf-8"))) == set(
        PUBLIC
    )
