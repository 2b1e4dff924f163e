"""The figure of a network, which shows the weights of its edges or the evidence for them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pymc_moms.common.checks import as_list, check_choice, listing
from pymc_moms.fit.groups import Fit
from pymc_moms.fit.variables import Names
from pymc_moms.results.plots import style
from pymc_moms.results.plots.style import BLUE, GREY, ORANGE, VERMILION, Axes
from pymc_moms.results.tables import networks
from pymc_moms.results.tables.networks import CLASSES, Network

FONT_SIZE, THICKEST = 9.0, 5.0
_LINES: dict[str, dict[str, Any]] = {
    "present": {"color": BLUE, "linewidth": 1.4, "linestyle": "solid"},
    "undecided": {"color": ORANGE, "linewidth": 1.3, "linestyle": "dashed"},
    "absent": {"color": GREY, "linewidth": 0.6, "linestyle": "dotted"},
}
_DASHES = (0, (3, 1))
_GROUPS = (style.SKY, ORANGE, style.GREEN, style.PURPLE, GREY, "#F0E442", VERMILION, BLUE)
"""The colours of groups of nodes, with the pale tints that differ most coming first."""


def plot_network(
    fit: Fit,
    what: str = "weight",
    *,
    threshold: float = 10.0,
    show: Names = CLASSES,
    groups: Mapping[Any, Any] | None = None,
    pos: Mapping[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network, with the weights of its edges or the evidence for and against each.

    Both pictures have the same layout, which uses no random numbers.

    Parameters
    ----------
    fit : InferenceData or DataTree
        The result of sampling a model from `models.network`.
    what : {"weight", "evidence"}, default "weight"
        "weight" draws the edges with an inclusion probability of 1/2 or more, as thick as their
        model-averaged weight. "evidence" draws every pair, as present, undecided or absent.
    threshold : float, default 10
        The Bayes factor, for or against, from which an edge is present or absent.
    show : str or list of str, optional
        Which of the "present", "undecided" and "absent" edges to draw. By default, all three.
    groups : dict, optional
        The groups by which to colour the nodes, as ``{node: group}`` or ``{group: [nodes]}``.
    pos : dict, optional
        Each node's position, as from a networkx layout, or from `to_networkx` of another fit.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> X, y = moms.datasets.diabetes()
    >>> model = moms.models.network(X[["AGE", "BMI", "BP"]])
    >>> fit = moms.sample(model=model, random_seed=1, progressbar=False)
    >>> ax = moms.plot_network(fit, "evidence")
    """
    what = "weight" if what in ("mean", "weights") else what
    check_choice("what", what, ("weight", "evidence"))
    for each in (show := as_list(show)):
        check_choice("show", each, CLASSES)
    network = Network(fit)
    classes, (colours, key) = network.classes(threshold), _colours(groups, network.nodes)
    positions = network.positions() if pos is None else _read_positions(pos, network.nodes)
    sizes = networks.node_sizes(network.nodes)
    side = networks.side_for(sizes)
    inches = float(np.clip(1.25 * side * FONT_SIZE / 72, 4.5, 14))
    ax = style.axes(ax, inches, inches + 0.5)

    ends = positions[np.transpose(np.triu_indices(len(positions), 1))]
    if what == "weight":
        shown = np.isin(classes, show) & (network.table["pip"].to_numpy() >= 0.5)
        lines = _draw_weights(ax, ends[shown], network.weights[shown], network.kind)
    else:
        lines = _draw_evidence(ax, ends, classes, show, threshold)
    reach = (positions + sizes * 1.1 / side).max(axis=0), (positions - sizes * 1.1 / side).min(0)
    limit = 0.03 + max(1.0, np.abs(reach).max())
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    ax.set_axis_off()
    _legend(ax, lines, key)
    _draw_nodes(ax, network.nodes, positions, colours)
    return ax


def _draw_weights(ax: Axes, ends: np.ndarray, weights: np.ndarray, kind: str) -> list[Any]:
    """Draw edges by weight, and return their legend. Negative ones are dashed, for grey print."""
    name = "Partial correlation" if kind == "gaussian" else "Weight"
    if not weights.any():
        return [Line2D([], [], linestyle="none", label="No edge to show")]
    largest = np.abs(weights).max()

    def look(weight: float) -> dict[str, Any]:
        share = abs(weight) / largest
        return {
            "color": (*to_rgb(BLUE if weight > 0 else VERMILION), 0.35 + 0.65 * share**0.7),
            "linewidth": 0.3 + (THICKEST - 0.3) * share,
            "linestyle": "solid" if weight > 0 else _DASHES,
        }

    order = np.argsort(np.abs(weights))
    looks = [look(weight) for weight in weights[order]]
    by_edge: dict[str, Any] = {f"{key}s": [each[key] for each in looks] for key in looks[0]}
    ax.add_collection(LineCollection(list(ends[order]), **by_edge))
    examples = [weights.max(), np.median(np.abs(weights)) * np.sign(weights.max()), weights.min()]
    labels = {f"{name} {each:.2g}".replace("-", "−"): each for each in examples}
    return [Line2D([], [], label=label, **look(each)) for label, each in labels.items()]


def _draw_evidence(
    ax: Axes, ends: np.ndarray, classes: np.ndarray, show: list[str], threshold: float
) -> list[Any]:
    """Draw the edges of each class in `show`, and return their legend."""
    rules = {"present": f", BF ≥ {threshold:g}", "absent": f", BF ≤ 1/{threshold:g}"}
    key = []
    for name in (each for each in CLASSES if each in show):
        chosen, depth = classes == name, 1 - 0.1 * CLASSES.index(name)
        ax.add_collection(LineCollection(ends[chosen], zorder=depth, gid=name, **_LINES[name]))
        label = f"{name.capitalize()}{rules.get(name, '')} ({chosen.sum()})"
        key.append(Line2D([], [], label=label, **_LINES[name]))
    return key


def _legend(ax: Axes, lines: list[Any], groups: list[Any]) -> None:
    """Put the legend below the picture: a column for the edges, then columns for the groups."""
    if not (lines or groups):
        return
    rows = max(len(lines), -(-len(groups) // 2))
    blank = [Line2D([], [], linestyle="none", label=" ")]
    handles = lines + blank * (rows - len(lines)) + groups + blank * (-len(groups) % rows)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": len(handles) // rows}
    legend = ax.legend(handles=handles, frameon=False, fontsize="small", columnspacing=1.2, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_nodes(ax: Axes, names: Sequence[str], positions: np.ndarray, colours: list[Any]) -> None:
    """Draw the nodes in the largest type, up to the usual size, at which no two touch."""
    ax.figure.draw_without_rendering()
    points = 72 / ax.figure.dpi
    round_nodes, texts = max(map(len, names)) <= networks.ROUND_UP_TO, []
    for name, at, colour in zip(names, positions, colours):
        box = {"boxstyle": "round,pad=0.35", "fc": colour, "ec": "0.25", "linewidth": 0.7}
        options = {"ha": "center", "va": "center_baseline", "parse_math": False, "zorder": 4}
        options |= {"bbox": None if round_nodes else box, "in_layout": False}
        texts.append(ax.text(*at, networks.wrap(name), fontsize=FONT_SIZE, **options))
    sizes = np.array([text.get_window_extent().size for text in texts]) * points + 0.9 * FONT_SIZE
    if round_nodes:
        sizes[:] = max(sizes.max(), 2.4 * FONT_SIZE)
    centres, (first, second) = ax.transData.transform(positions), np.triu_indices(len(names), 1)
    apart = 2 * points * np.abs(centres[first] - centres[second]) / (sizes[first] + sizes[second])
    shrink = min(1.0, 0.9 * apart.max(axis=1).min())
    for text in texts:
        text.set_fontsize(shrink * FONT_SIZE)
    if round_nodes:
        area = (shrink * sizes[0, 0]) ** 2
        ax.scatter(*positions.T, area, colours, edgecolors="0.25", linewidths=0.7, zorder=3)


def _read_positions(pos: Mapping[Any, Any], names: Sequence[str]) -> np.ndarray:
    """The user's positions, checked, and scaled to lie between −1 and 1."""
    given = {str(node): at for node, at in dict(pos).items()}
    if absent := [name for name in names if np.shape(given.get(name, ())) != (2,)]:
        raise ValueError(f"`pos` needs a position (x, y) for {listing(absent)}.")
    positions = np.array([given[name] for name in names], float)
    if not np.isfinite(positions).all() or len(np.unique(positions, axis=0)) < len(names):
        raise ValueError("`pos` must give each node a finite position of its own.")
    positions -= 0.5 * (positions.max(axis=0) + positions.min(axis=0))
    return positions / np.abs(positions).max()


def _colours(groups: Any, names: Sequence[str]) -> tuple[list[Any], list[Any]]:
    """Each node's colour, and the legend of the groups."""
    group_of: dict[str, Any] = {}
    for key, value in dict({} if groups is None else groups).items():
        listed = np.ndim(value) > 0 or isinstance(value, set)
        group_of |= dict.fromkeys(map(str, value), key) if listed else {str(key): value}
    if unknown := [name for name in group_of if name not in names]:
        raise ValueError(f"`groups` names {listing(unknown)}, not among {listing(names)}.")
    found = list(dict.fromkeys(group_of.values()))
    if len(found) > len(_GROUPS):
        raise ValueError(f"`groups` has {len(found)} groups. {len(_GROUPS)} can be told apart.")
    tints = {g: tuple(0.6 + 0.4 * np.array(to_rgb(c))) for g, c in zip(found, _GROUPS)}
    key = [Patch(fc=tint, ec="0.25", linewidth=0.7, label=str(g)) for g, tint in tints.items()]
    return [tints[group_of[name]] if name in group_of else (1.0, 1.0, 1.0) for name in names], key
