"""The report for a manuscript: `report` has its table, and `methods` the paragraph under it."""
