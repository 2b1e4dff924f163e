"""Which writes share a loop, and in what order the loops run."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from pymc_moms.backend.compiler import ir
from pymc_moms.backend.compiler.ir import Buffer, Call, Node, Shape, Strided, Write

_CHEAP = {"neg", "abs", "lt", "le", "eq", "ne", "add", "sub", "mul"}


@dataclass
class Loop:
    """Writes that run in one nest of loops. `Write` explains the fields that they share."""

    shape: Shape
    axis: int
    unless_zero: Node | None
    running: bool
    only_if: Node | None
    writes: list[Write] = field(default_factory=list)
    reloaded: dict[Node, Node] = field(default_factory=dict)
    """Expressions that an earlier loop has computed, and where it left them."""

    def nodes(self) -> list[Node]:
        """The expressions that it computes or reads, each after its arguments."""
        return list(ir.walk([root for step in self.writes for root in roots(step)], self.reloaded))


def roots(step: Write) -> list[Node]:
    return [step.value, *step.place.args]


def places_read(step: Write | Call, seen: set[Node] | None = None) -> list[Strided]:
    """The memory that a step reads. It skips the expressions in `seen`, and adds its own."""
    arguments, values = (step.arguments, []) if isinstance(step, Call) else ([], roots(step))
    seen = set() if seen is None else seen
    nodes = list(ir.walk([*values, step.only_if] if step.only_if else values, seen))
    seen.update(nodes)
    places = [node.detail for node in nodes if node.op in ("read", "gather")]
    return places + [each for each in arguments if isinstance(each, Strided)]


def needed(results: Iterable[Buffer]) -> list[Write | Call]:
    """The steps on which these buffers depend, in an order in which they can run."""
    steps: dict[Write | Call, None] = {}
    seen: set[Node] = set()
    pending = list(results)
    while pending:
        for step in pending.pop().steps:
            if step not in steps:
                steps[step] = None
                pending += [place.buffer for place in places_read(step, seen)]
    return sorted(steps, key=lambda step: step.level)


def _share(loops: list[Loop]) -> None:
    """Let a loop keep what a later one would otherwise compute again."""
    computed: dict[Node, Loop] = {}
    for loop in loops:
        seen: set[Node] = set()
        pending = [root for step in loop.writes for root in roots(step)]
        while pending:
            node = pending.pop()
            if node in seen or not node.args or not node.shape:
                continue
            seen.add(node)
            earlier = computed.get(node)
            cheap = node.op in _CHEAP and not any(x.args and x.shape for x in node.args)
            if earlier is None or cheap or node.shape != earlier.shape:
                if loop.unless_zero is None:
                    computed[node] = loop
                pending += node.args
                continue
            loop.reloaded[node] = home = ir.stored(node)
            (step,) = home.detail.buffer.steps
            if step not in earlier.writes:
                earlier.writes.append(step)


def schedule(results: Iterable[Buffer]) -> list[Loop | Call]:
    """The loops and calls that fill these buffers. Writes of one level and shape are fused."""
    found: dict[object, Loop | Call] = {}
    for step in needed(results):
        if isinstance(step, Call):
            found[step] = step
            continue
        shape = step.shape or (1,)
        axis = step.axis or ir.longest_axis(shape)
        form = (shape, axis, step.unless_zero, step.running, step.only_if)
        loop = found.setdefault((step.level, form), Loop(*form))
        assert isinstance(loop, Loop)
        loop.writes.append(step)
    _share([loop for loop in found.values() if isinstance(loop, Loop)])
    return list(found.values())
