"""Moved to `data.frames`."""

from pymc_moms.data.frames import complete_rows

__all__ = ["complete_rows"]
