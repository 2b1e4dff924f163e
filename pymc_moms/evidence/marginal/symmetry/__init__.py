"""Exact symmetries of a posterior, such as label switching, and a fundamental domain of them.

If a finite group G of volume-preserving maps leaves a density unchanged, its integral is |G|
times that over a fundamental domain, whichever of the |G| modes the chains visited.

- `groups`: coordinates in which the maps only move and negate numbers, and the maps.
- `probe`: whether two log densities are equal but for rounding.
- `search`: which variables are relabelled or negated together.
- `flips`: the parts of a sign flip that can be flipped alone.
- `cells`: one group's fundamental domain, fitted to the draws.
- `domain`: that of all the groups and of the angles.
"""

from pymc_moms.evidence.marginal.symmetry.domain import Symmetry, find_symmetry
from pymc_moms.evidence.marginal.symmetry.groups import Block

__all__ = ["Block", "Symmetry", "find_symmetry"]
