"""Moved to `data.cautions`."""

from pymc_moms.data.cautions import refuse_header_rows, refuse_misread

__all__ = ["refuse_header_rows", "refuse_misread"]
