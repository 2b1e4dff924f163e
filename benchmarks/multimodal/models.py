"""The 48 cases by name, eight of each kind. All their data are simulated."""

from collections.abc import Callable

from benchmarks.multimodal import mixtures, periodic, polynomial, products, switches, tails
from benchmarks.multimodal.case import Case

KINDS = {
    "periodic": periodic,
    "polynomial": polynomial,
    "products": products,
    "tails": tails,
    "mixtures": mixtures,
    "switches": switches,
}

CASES: dict[str, Callable[[], Case]] = {
    f"{kind}-{number}": case
    for kind, module in KINDS.items()
    for number, case in enumerate(module.CASES)
}
