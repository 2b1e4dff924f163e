"""The description of each selectable variable that travels inside a fit (docs/format.md)."""

import json
from typing import Any

import numpy as np

from pymc_moms.fit.groups import Fit, get_group

FORMAT_VERSION = 2
SUFFIX = "_moms"

Record = dict[str, Any]


def encode(record: Record) -> np.ndarray:
    """JSON as character codes: numeric data are all that `pm.sample` copies into a fit."""
    text = json.dumps({"format": FORMAT_VERSION, **record}, separators=(",", ":"))
    return np.frombuffer(text.encode("ascii"), dtype=np.uint8).copy()


def decode(codes: np.ndarray) -> Record:
    record = json.loads(np.asarray(codes).astype(np.uint8).tobytes())
    if record["format"] > FORMAT_VERSION:
        raise ValueError(
            f"This fit has format version {record['format']}, and this release of pymc-moms reads "
            f"up to version {FORMAT_VERSION}. Upgrade pymc-moms."
        )
    return record


def read_records(fit: Fit) -> dict[str, Record]:
    """Each selectable variable's record by its name, in the model's order."""
    constants = get_group(fit, "constant_data")
    found = {
        str(name).removesuffix(SUFFIX): decode(codes.values)
        for name, codes in ({} if constants is None else constants.data_vars).items()
        if str(name).endswith(SUFFIX) and codes.ndim == 1 and codes.values[0] == ord("{")
    }
    if not found:
        raise ValueError(
            "`fit` describes no selectable variable. Its model needs a SpikeSlab, JZS, GPrior or "
            "Subspaces prior, or a MoMS step with `indicators`, and it must keep its "
            "`constant_data` group."
        )
    return dict(sorted(found.items(), key=lambda item: item[1]["position"]))
