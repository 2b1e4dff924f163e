import os
import signal

os.environ.setdefault("MPLBACKEND", "Agg")
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import pymc_moms as moms  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def diabetes():
    return moms.datasets.diabetes()


@pytest.fixture(scope="session")
def exact(diabetes):
    return moms.linear.enumerate_models(*diabetes)


@pytest.fixture(scope="session")
def sampled(diabetes):
    return moms.linear.sample(*diabetes, draws=2000, random_seed=1, progressbar=False)


@pytest.fixture
def interruptible():
    """A process started in the background ignores interrupts."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
