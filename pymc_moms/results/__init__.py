"""Tables, diagnostics and plots. They know the fit, not who made it."""
