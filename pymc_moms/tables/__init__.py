"""Data as people have them: tables, columns and formulas, checked and turned into numbers."""
