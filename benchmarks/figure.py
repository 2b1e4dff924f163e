"""A figure of each workload's rates, as multiples of the best peer's."""

import matplotlib.pyplot as plt


def save(table, path):
    ours = table[table["ours"]]
    figure, ax = plt.subplots(figsize=(7.5, 1 + 0.3 * len(ours)), layout="constrained")
    bars = ax.barh(
        ours["workload"] + ": " + ours["sampler"], ours["ratio"], color="#56B4E9", log=True
    )
    ax.bar_label(
        bars,
        [f"{ratio:,.0f}" if ratio > 10 else f"{ratio:.1f}" for ratio in ours["ratio"]],
        padding=3,
    )
    ax.axvline(1, color="black", linewidth=1)
    ax.set(
        xlim=(0.5, 4 * ours["ratio"].max()),
        xlabel="Speed, as a multiple of the best peer's in the same run",
    )
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
