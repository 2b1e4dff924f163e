"""Users' tables as pandas frames, with their columns and missing values checked."""
