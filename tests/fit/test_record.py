"""The typed record holds all that the stored JSON does."""

import json
from pathlib import Path

import pytest

from pymc_moms.fit import slabs
from pymc_moms.fit.groups import get_group
from pymc_moms.fit.record import (
    SUFFIX,
    ModelDescription,
    RegressionRecord,
    SelectionRecord,
    Unselected,
    decode,
    encode,
    read_record,
)
from tests.checks import load

SAVED = Path(__file__).parent / "saved"


def stored(path, suffix=SUFFIX):
    constants = get_group(load(str(path)), "constant_data")
    return [codes.values for name, codes in constants.items() if name.endswith(suffix)]


def content(codes):
    """Writing brings the version up to date, and a key that is null says no more than none."""
    return {k: v for k, v in decode(codes).items() if k != "format" and v is not None}


@pytest.mark.parametrize(
    "path", sorted(SAVED.rglob("*.nc")), ids=lambda path: str(path.relative_to(SAVED))
)
def test_a_saved_record_is_written_as_it_was_read(path):
    records = stored(path)
    assert records
    for codes in records:
        assert content(read_record(codes).to_codes()) == content(codes)
    for codes in stored(path, "regression_record"):
        # An older record lacks keys that have defaults.
        assert (
            content(RegressionRecord.from_codes(codes).to_codes()).items() >= content(codes).items()
        )


@pytest.mark.parametrize(
    "slab",
    [
        None,
        slabs.DistributionSlab("normal", [0.0, "scale"]),
        slabs.GSlab(),
        slabs.JZSSlab(2.5),
        slabs.LinearSlab([slabs.HYPER, 1.0, 3.0, 40]),
        slabs.AnovaSlab("a default prior", {"a": 0.5}, [["a"]], [], "y", {"a": ["p", "q"]}),
    ],
    ids=lambda slab: type(slab).__name__,
)
def test_nested_parts_keep_their_types_and_ignore_unknown_keys(slab):
    space = read_record(stored(SAVED / "v2/enumeration.nc")[0]).space
    fitted = ModelDescription(family="poisson", random=[Unselected("u", spread="their SD")])
    written = SelectionRecord(prior=[0.5], space=space, slab=slab, fitted=fitted).to_codes()
    data = decode(written)
    for part in (
        data,
        data["slab"] or {},
        data["space"],
        data["fitted"],
        *data["fitted"]["random"],
    ):
        part["from_a_later_release"] = 1
    record = read_record(encode(data))
    assert (record.slab, record.fitted) == (slab, fitted) and record.describe_slab()
    assert json.loads(record.to_codes().tobytes()) == json.loads(written.tobytes())
