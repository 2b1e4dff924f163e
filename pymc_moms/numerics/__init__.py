"""Arithmetic on arrays, for compiled code. It knows no model."""
