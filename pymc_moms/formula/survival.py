"""The parts of a formula that R's survival package has: ``Surv()`` and ``strata()``."""

from collections.abc import Sequence

from pymc_moms.formula.syntax import Node

_ARGUMENTS = ("time", "time2", "event")


def read_surv(call: Node) -> tuple[Node, dict[str, Node]]:
    """The time at which a row ends, and its ``start`` and ``event`` if the call has them."""
    named = {each.value: each.args[0] for each in call.args if each.kind == "keyword"}
    plain = [each for each in call.args if each.kind != "keyword"]
    given = dict(zip([name for name in _ARGUMENTS if name not in named], plain)) | named
    if len(given) < len(call.args) or "time" not in given or given.keys() - set(_ARGUMENTS):
        raise call.error(
            "Write Surv(time, event) for times that may be censored on the right, or "
            "Surv(start, stop, event). The arguments' names are time, time2 and event."
        )
    time, *others = (given[name] for name in _ARGUMENTS if name in given)
    if len(others) == 2:
        return others[0], {"start": time, "event": others[1]}
    return time, dict(zip(["event"], others))


def merge_strata(calls: Sequence[Node]) -> Node:
    """One call with the variables of all these: ``strata(a) + strata(b)`` is ``strata(a, b)``."""
    for call in calls:
        if not call.args or any(each.kind in ("keyword", "number", "text") for each in call.args):
            raise call.error("strata() takes only columns, as in strata(site) or strata(a, b).")
    variables = dict.fromkeys(each for call in calls for each in call.args)
    return Node("call", "strata", tuple(variables), calls[0].tokens)
