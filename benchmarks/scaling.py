"""Time and peak memory as the data grow. Each case runs in a process of its own."""

import logging

import numpy as np
import pandas as pd

import pymc_moms as moms
from benchmarks import linear, memory, step, workloads


def _enumerate(columns):
    table = workloads.diabetes64()
    return linear.timed(moms.linear.enumerate_models, table.iloc[:, :columns], table["y"])[1]


def _wide(rows, columns):
    table = workloads.wide(rows, columns)
    return linear.timed(
        moms.linear.sample,
        workloads.predictors(table),
        table["y"],
        g=rows,
        inclusion=20 / columns,
        bayes_factors=False,
    )[1]


def _recall(subjects, words):
    """Seconds for 100 draws."""
    table = workloads.recall(subjects, words)
    return step.whole(step.by_hand(table), 200, 500)["seconds"] / 5


def _candidates(columns):
    """Seconds for a chain of default length."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, columns))
    table = pd.DataFrame(X).assign(y=rng.logistic(X[:, :5].sum(axis=1)) > 0)
    result = step.whole(step.by_hand(table, inclusion=5 / columns), 1000, 1000)
    return result["setup"] + result["seconds"]


CASES = {
    "enumeration, 2^25 models": (_enumerate, 25),
    "wide, 500 x 5,000": (_wide, 500, 5000),
    "wide, 5,000 x 5,000": (_wide, 5000, 5000),
    "wide, 500 x 50,000": (_wide, 500, 50_000),
    "recall, 49 subjects": (_recall, 49, 180),
    "recall, 488 subjects": (_recall, 488, 180),
    "logistic, 1,000 x 1,000": (_candidates, 1000),
}


def _measure(function, *arguments):
    logging.getLogger("pymc").setLevel(logging.ERROR)
    return function(*arguments), memory.peak()


def run():
    for name, case in CASES.items():
        seconds, gigabytes = memory.apart(_measure, *case)
        print(f"{name:28}{seconds:8.1f} s{gigabytes:7.2f} GB", flush=True)
