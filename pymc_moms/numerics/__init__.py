"""Numerical building blocks that depend on no statistical model, most of them compiled."""
