"""The fit's ``bayes_factors`` group: its estimates (docs/format.md), and its estimator.

The estimator holds the model, which cannot be saved. So it hangs in the group's ``encoding``, where
files and pickles get none of it, and it lives exactly as long as the fit and its copies do.
"""

import json
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_moms.evidence.estimates import Estimate
from pymc_moms.evidence.estimator import Estimator
from pymc_moms.evidence.question import Question
from pymc_moms.fit.groups import Fit, get_group, set_group
from pymc_moms.fit.record import stored_records

GROUP = "bayes_factors"
CONFLICT, MODES = 1, 2
"""Flags on a term: the draws contradict a bridge; a mode may have been missed or miscounted."""
_ENCODING_KEY = "pymc_moms_estimator"


def _update(fit: Fit, variables: dict[str, Any]) -> None:
    """Replace the group by one with these variables, and with all else that it had."""
    old = get_group(fit, GROUP)
    kept = {} if old is None else {k: v for k, v in old.data_vars.items() if k not in variables}
    group = xr.Dataset(kept | variables)
    group.encoding = {} if old is None else old.encoding
    set_group(fit, GROUP, group)


def _read(fit: Fit, key: str, default: np.ndarray) -> np.ndarray:
    group = get_group(fit, GROUP)
    return default if group is None or key not in group else group[key].values.copy()


def write_terms(fit: Fit, name: str, log_bf: np.ndarray, mcse: np.ndarray) -> None:
    """Keep the log inclusion Bayes factor of each of a variable's terms, with its error.

    Where `log_bf` is NaN the draws speak for themselves. An infinite `mcse` beside it says that an
    estimate was made, and could not be trusted.
    """
    dim = f"{name}_row"
    _update(fit, {f"{name}_log_bf": (dim, log_bf), f"{name}_log_bf_mcse": (dim, mcse)})


def read_terms(fit: Fit, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The log Bayes factors of a variable's `count` terms, and their errors; NaN for none."""
    log_bf, mcse = np.full((2, count), np.nan)
    return _read(fit, f"{name}_log_bf", log_bf), _read(fit, f"{name}_log_bf_mcse", mcse)


def write_flags(fit: Fit, name: str, flags: np.ndarray) -> None:
    """Keep the flag of each of a variable's terms: 0, `CONFLICT` or `MODES`."""
    if not np.array_equal(flags, read_flags(fit, name, len(flags))):
        _update(fit, {f"{name}_doubt": (f"{name}_row", flags.astype(np.int8))})


def read_flags(fit: Fit, name: str, count: int) -> np.ndarray:
    """The flag of each of a variable's `count` terms; 0 for none."""
    return _read(fit, f"{name}_doubt", np.zeros(count, np.int8))


def _read_answers(fit: Fit) -> dict[str, list[float]]:
    group = get_group(fit, GROUP)
    if group is None or "comparisons" not in group:
        return {}
    return json.loads(group["comparisons"].values.astype(np.uint8).tobytes())


def _key(question: Question) -> str:
    return json.dumps([list((side or {}).items()) for side in question], separators=(",", ":"))


def read_answer(fit: Fit, question: Question) -> list[float] | None:
    """The log odds and their error, if this question has been answered."""
    return _read_answers(fit).get(_key(question))


def write_answer(fit: Fit, question: Question, log_odds: Estimate) -> None:
    """Keep the answer to a question."""
    text = json.dumps(_read_answers(fit) | {_key(question): [log_odds.value, log_odds.error]})
    codes = np.frombuffer(text.encode("ascii"), np.uint8).copy()
    _update(fit, {"comparisons": ("comparisons_code", codes)})


class _Attachment:
    """An object that cannot be saved, with the records of its model. It pickles as None."""

    def __init__(self, content: Any, records: dict[str, bytes]) -> None:
        self.content, self.records = content, records

    def __reduce__(self) -> tuple[Any, ...]:
        return {}.get, (_ENCODING_KEY,)

    def __deepcopy__(self, memo: dict) -> Self:
        return self


def _records(fit: Fit) -> dict[str, bytes]:
    return {name: codes.astype(np.uint8).tobytes() for name, codes in stored_records(fit).items()}


def attach(fit: Fit, name: str, content: Any) -> None:
    """Hang an object in one of a fit's groups, if the fit has that group."""
    if (group := get_group(fit, name)) is not None:
        group = group.copy()  # Another fit may share the Dataset.
        group.encoding = {_ENCODING_KEY: _Attachment(content, _records(fit))}
        set_group(fit, name, group)


def attached(fit: Fit, name: str) -> Any:
    """What hangs in a group; None if nothing does, or it was put into a fit of other variables."""
    group = get_group(fit, name)
    attachment = None if group is None else group.encoding.get(_ENCODING_KEY)
    return attachment.content if attachment and attachment.records == _records(fit) else None


def attach_estimator(fit: Fit, estimator: Estimator) -> None:
    """Let a fit that has the group answer new questions."""
    attach(fit, GROUP, estimator)


def attached_estimator(fit: Fit) -> Estimator | None:
    """The fit's estimator, if it has one. It has its own draws, so it serves a slice of the fit."""
    return attached(fit, GROUP)
