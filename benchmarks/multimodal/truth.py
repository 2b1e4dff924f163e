"""Compute each case's log inclusion Bayes factors with NumPy and SciPy, and write truth.json.

Run ``python -m benchmarks.multimodal.truth``, with the names of cases to renew only those. A stored
value is the mean of two independent runs. Its error is its standard error or half the runs'
difference, whichever is larger. PyMC serves only to check that both describe the same model.
"""

import itertools
import json
import sys
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from pytensor.compile.mode import Mode
from scipy.special import logsumexp

from benchmarks.multimodal.integration import Integral, normalized
from benchmarks.multimodal.models import CASES

PATH = Path(__file__).with_name("truth.json")
STANDARD_ERROR = 0.006
"""What one run aims for."""
TOLERANCE = 0.03
"""The most by which two runs may differ."""
MAX_EXTENSIONS = 40


class Submodel:
    """A case with each variable in one of its subspaces. A point lists the free elements."""

    def __init__(self, case, branches):
        self.case, self.branches = case, dict(zip(case.priors, branches))
        self.size = sum(len(branch.free) for branch in branches)
        self.log_probability = sum(np.log(branch.probability) for branch in branches)
        self.rows = {label: holds for branch in branches for label, holds in branch.rows.items()}

    def values(self, x):
        values, start = {}, 0
        for name, branch in self.branches.items():
            values[name] = np.tile(branch.fixed, (len(x), 1))
            values[name][:, branch.free] = x[:, start : (start := start + len(branch.free))]
        return SimpleNamespace(**values)

    def draw(self, rng, count):
        drawn = {}
        for name, branch in self.branches.items():
            if size := len(branch.free):
                drawn[name] = branch.prior.draw(rng, (count, size), SimpleNamespace(**drawn))
        return np.hstack([np.empty((count, 0)), *drawn.values()])

    def log_densities(self, x):
        """The log prior and the log likelihood, as two columns."""
        values, prior = self.values(x), np.zeros(len(x))
        for name, branch in self.branches.items():
            if len(branch.free):
                prior += branch.prior.log_density(getattr(values, name)[:, branch.free], values)
        likelihood, possible = np.full(len(x), -np.inf), prior > -np.inf
        with np.errstate(over="ignore"):
            likelihood[possible] = self.case.log_likelihood(self.values(x[possible]))
        return np.c_[prior, likelihood]


def submodels(case):
    branches = [prior.branches(name) for name, prior in case.priors.items()]
    return [Submodel(case, each) for each in itertools.product(*branches)]


def check_densities(rng, case):
    """Compare the likelihood and the joint density with PyMC's, in three random submodels.

    A hyperparameter that only PyMC has (g, or an inclusion probability) is integrated on a grid.
    """
    model = case.model(default_transform=None)
    outputs = [model.logp(), model.observedlogp]
    evaluate = model.compile_fn(outputs, inputs=model.value_vars, mode=Mode("py", None))
    hidden = [each.name for each in model.value_vars if each.name not in case.priors]
    grid, step = np.linspace(-15, 45, 121, retstep=True)
    *smaller, largest = submodels(case)
    for submodel in [largest, *rng.choice(smaller, 2)]:
        x = submodel.draw(rng, 1)
        values = vars(submodel.values(x))
        point = {name: each.reshape(model[name].type.shape) for name, each in values.items()}
        if hidden:
            joints, likelihoods = np.array([evaluate(point | {hidden[0]: u}) for u in grid]).T
            found = logsumexp(joints) + np.log(step), likelihoods[0]
        else:
            found = evaluate(point)
        prior, likelihood = submodel.log_densities(x)[0]
        expected = submodel.log_probability + prior + likelihood, likelihood
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-4)


def log_odds(log_masses, holds):
    return logsumexp(log_masses[holds]) - logsumexp(log_masses[~holds])


def log_bayes_factors(rng, parts):
    """One run's estimate for each row, and its standard error by the delta method."""
    integrals = [Integral(rng, part) for part in parts]
    prior = np.array([part.log_probability for part in parts])
    rows = np.array([list(part.rows.values()) for part in parts]).T
    for _ in range(MAX_EXTENSIONS):
        posterior = prior + [each.log_value for each in integrals]
        shares = [
            sum(normalized(np.where(side, posterior, -np.inf)) for side in (holds, ~holds))
            for holds in rows
        ]
        variances = np.square(shares) * [each.variance for each in integrals]
        errors = np.sqrt(variances.sum(axis=1))
        if errors.max() < STANDARD_ERROR:
            break
        integrals[variances[errors.argmax()].argmax()].extend()
    return [log_odds(posterior, holds) - log_odds(prior, holds) for holds in rows], errors


def solve(name):
    """By the label of each row in the summary, the log Bayes factor and its error."""
    case = CASES[name]()
    checking, *runs = np.random.default_rng(zlib.crc32(name.encode())).spawn(3)
    check_densities(checking, case)
    parts = submodels(case)
    estimates, errors = np.swapaxes([log_bayes_factors(rng, parts) for rng in runs], 0, 1)
    error = np.maximum(np.hypot(*errors), np.ptp(estimates, axis=0)) / 2
    if not error.max() <= TOLERANCE / 2:
        raise RuntimeError(f"The two runs of {name} give {estimates}, with errors of {errors}.")
    return dict(zip(parts[0].rows, np.c_[estimates.mean(axis=0), error].round(4).tolist()))


def main(names):
    truth = json.loads(PATH.read_text()) if PATH.exists() else {}
    for name in names or CASES:
        truth[name] = solve(name)
        print(name, truth[name], flush=True)
        lines = [f'  "{each}": {json.dumps(truth[each])}' for each in CASES if each in truth]
        PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
