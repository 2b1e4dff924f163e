"""This name is defined in `slabs`."""

from pymc_moms.fit.slabs import AnovaSlab

cell_means = AnovaSlab.cell_means
