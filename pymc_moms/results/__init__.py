"""Tables, text, plots and diagnostics, computed from a fit alone."""
