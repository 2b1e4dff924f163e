"""The compiled gradient beside PyTensor's numba code, and beside a loop written by hand."""

import timeit
from time import perf_counter

import numba
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad

from benchmarks import step, untuned, workloads
from pymc_moms.backend.compiler import through_numba
from pymc_moms.backend.compiler.function import Bound, Compiled

LOGISTIC = ("pima", "verbagg", "recall")


@numba.njit(fastmath=True)
def logistic(X, y, subject, item, beta, effects, beta_gradient, effects_gradient):
    """The likelihood alone. `effects` holds the intercept and all random effects."""
    beta_gradient[:], effects_gradient[:], total = 0.0, 0.0, 0.0
    for i in range(len(y)):
        odds = effects[0] + effects[subject[i]] + effects[item[i]]
        for j in range(len(beta)):
            odds += X[i, j] * beta[j]
        decay = np.exp(-abs(odds))
        total += y[i] * odds - max(odds, 0.0) - np.log1p(decay)
        residual = y[i] - (1.0 if odds > 0 else decay) / (1 + decay)
        for j in range(len(beta)):
            beta_gradient[j] += X[i, j] * residual
        effects_gradient[subject[i]] += residual
        effects_gradient[item[i]] += residual
    return total


def _by_hand(table):
    X, y = np.ascontiguousarray(workloads.predictors(table), float), table["y"].to_numpy(float)
    subject, item = (np.zeros(len(y), int) + np.array(table.get(k, 0)) for k in ("subject", "item"))
    item += subject.max() + 1
    beta, effects = np.full(X.shape[1], 0.1), np.full(item.max() + 1, 0.1)
    arguments = X, y, subject, item, beta, effects, beta.copy(), effects.copy()
    return lambda: logistic(*arguments)


def _through_numba(inputs, outputs, arrays):
    _, function, _ = through_numba.compile_function(inputs, outputs)
    places = [n for each in arrays for n in (each.ctypes.data, *each.shape)]
    return Bound([function.address, *places], (function, arrays))


def functions(name):
    """Seconds to compile ours, and the contestants. Every effect is in."""
    table = getattr(workloads, name)() if name in LOGISTIC else None
    model = untuned.MODELS[name](False) if table is None else step.by_hand(table, select=False)
    start, inputs, density = model.initial_point(), model.value_vars, rewrite_pregrad(model.logp())
    outputs = [pt.as_tensor(each) for each in (*pytensor.grad(density, inputs), density)]
    buffers = {v: np.array(start[v.name] + 0.1) for v in inputs}
    ours, theirs = ([np.zeros(np.size(x)) for x in (*buffers.values(), 0)] for _ in range(2))
    began = perf_counter()
    found = {"ours": Compiled(inputs, outputs).bind(buffers, ours)}
    seconds = perf_counter() - began
    found["PyTensor"] = _through_numba(inputs, outputs, [*buffers.values(), *theirs])
    assert found["ours"]() and found["PyTensor"]()
    np.testing.assert_allclose(np.concatenate(ours), np.concatenate(theirs), 1e-7, 1e-7)
    return seconds, found if table is None else found | {"by hand": _by_hand(table)}


def run(names=(*LOGISTIC, *untuned.MODELS)):
    """The least of many calls, in turns, each from Python."""
    rows = {}
    for name in names:
        seconds, found = functions(name)
        turns = [[min(timeit.repeat(f, number=1)) for f in found.values()] for _ in range(30)]
        micros = {f"{key}, µs": 1e6 * t for key, t in zip(found, np.min(turns, axis=0))}
        rows[name] = {"compiling, s": seconds} | micros
    print(pd.DataFrame(rows).T.round(1))
