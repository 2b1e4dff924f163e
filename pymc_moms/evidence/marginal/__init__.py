"""The marginal likelihood of a PyMC model, by bridge sampling from a normalized reference.

estimator.py        Chooses the part of the posterior to bridge, and one bridge or a path of them.
integrand.py        The density to integrate: one model's, as a function of its continuous unknowns.
discrete.py         Sums the discrete unknowns out of it.
symmetry/           Finds label switching and sign flips, so that one copy of each mode is enough.
reference.py        The reference distribution: a standard normal, taken through fitted maps.
maps.py             Those invertible maps, and how each is fitted to draws and their gradients.
location_scale.py   The map for the effects of a hierarchy.
runs.py             Draws from the reference and from the posterior, as the bridge sees them.
tempering.py        The path of tempered distributions, where those two do not overlap.
"""
