"""How right `moms.sample` is on each case at default settings, and what its search costs."""

import json
import time
import warnings
from unittest import mock

import pandas as pd

import pymc_moms as moms
from benchmarks.multimodal.models import CASES
from benchmarks.multimodal.truth import PATH
from pymc_moms.sampling import sample as driver


def measure(name, seed=1):
    """A row for each Bayes factor. Times are of the process, and the fit's has its compilation."""
    truth = pd.DataFrame(json.loads(PATH.read_text())[name], index=["log_bf", "error"]).T
    model, search, seconds = CASES[name]().model(), driver.find_modes, []

    def timed(*arguments):
        began = time.process_time()
        found = search(*arguments)
        seconds.append(time.process_time() - began)
        return found

    with (
        mock.patch.object(driver, "find_modes", timed),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        began = time.process_time()
        fit = moms.sample(model=model, random_seed=seed, cores=1, progressbar=False)
        whole = time.process_time() - began
        table = moms.summary(fit).loc[truth.index]
    return pd.DataFrame(
        {
            "case": name,
            "truth": truth["log_bf"],
            "miss": table["log_bf"] - truth["log_bf"],
            "mcse": (table["log_bf_mcse"] ** 2 + truth["error"] ** 2) ** 0.5,
            "warning": "; ".join(str(w.message)[:40] for w in said if w.category is UserWarning),
            "search": sum(seconds),
            "fit": whole,
        }
    )


def run(seeds=(1, 2, 3)):
    measure(next(iter(CASES)))  # The package's own kernels are loaded once.
    table = pd.concat(measure(name, seed).assign(seed=seed) for name in CASES for seed in seeds)
    print(table.round(3).to_string())
    miss, fits = table["miss"].abs(), table.groupby(["case", "seed"]).first()
    share = fits["search"] / fits["fit"]
    print(
        f"{len(miss)} log Bayes factors: {(miss < 0.15).mean():.1%} within 0.15, "
        f"{(miss < 1.96 * table['mcse']).mean():.1%} within 1.96 errors, "
        f"{table['mcse'].isna().sum()} without one; the largest miss is {miss.max():.2f}.\n"
        f"{(fits['warning'] != '').sum()} of {len(fits)} fits warn. The search's share of a fit "
        f"has median {share.median():.0%} and maximum {share.max():.0%}."
    )
