"""The model space: which sets of terms are allowed, and their prior. It knows no PyMC."""
