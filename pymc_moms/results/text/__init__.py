"""Results as text: on a screen, and for a manuscript."""
