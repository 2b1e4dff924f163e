"""Simulation-based calibration: do the samplers return the posterior that they claim to?

Run it as ``python -m pymc_moms.calibration``, or call `run`.
"""

from pymc_moms.calibration.runner import SCENARIOS, Report, run

__all__ = ["SCENARIOS", "Report", "run"]
