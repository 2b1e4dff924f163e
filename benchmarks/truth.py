"""The reference answers, which were computed apart from this package."""

import json
from pathlib import Path

import pandas as pd

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def stored_pips(workload):
    """The workload's inclusion probabilities under its usual prior, if there are any."""
    for key, entry in REFERENCE.items():
        if key.split(",")[0] == workload:
            return (
                pd.Series(entry["pip"])
                if "pip" in entry
                else pd.DataFrame(entry["terms"]).loc["pip"]
            )
    return None
