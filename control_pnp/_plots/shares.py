"""The share of each limit that each tube takes."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from .._base.errors import ModelError
from .._online.law import LocalLaw
from .common import LIMIT, axes_grid, control_plot

_MOST_BARS = 40


def plot_shares(laws: Mapping[str, LocalLaw], ax: Any) -> ct.ControlPlot:
    """A bar for each limit; for many, a row for each limit's place, a dot per subsystem."""
    one_by_one = sum(len(law.design.bounds) for law in laws.values()) <= _MOST_BARS
    groups: dict[Any, list[tuple[float, str]]] = defaultdict(list)
    for name, law in laws.items():
        count = len(law.model.state_rows)
        for row, bound in enumerate(law.design.bounds):
            place = (row >= count, row - count * (row >= count), name * one_by_one)
            groups[place].append((100 * (1 - bound), f"{name}: {law.model.limit(row)[0]}"))
    if not groups:
        raise ModelError("The plant has no limits to take a share of. Set some with constrain.")
    axes = axes_grid(ax, (1, 1), (7.5, 1.5 + min(0.24 * len(groups), 10)))
    panel = axes[0, 0]
    for height, ((is_input, *_), entries) in enumerate(groups.items()):
        shares = np.array([share for share, _ in entries])
        color, label = ("C1", "input limit") if is_input else ("C0", "state limit")
        panel.barh(height, shares.max(), color=color, alpha=1.0 if one_by_one else 0.3, label=label)
        panel.annotate(f" {shares.max():.2g} %", (shares.max(), height), va="center", fontsize=8)
        if not one_by_one:
            heights = height + np.linspace(-0.35, 0.35, len(shares))
            panel.plot(shares, heights, ".", color=color, markersize=2)
    lines = [panel.axvline(100, **LIMIT)]
    panel.set_yticks(
        range(len(groups)), [max(entries)[1] for entries in groups.values()], fontsize=8
    )
    note = "" if one_by_one else "\n(a dot for each subsystem; each row names its largest)"
    reserves = any(law.data.reserve.any() for law in laws.values())
    takers = "the tube and the estimation error take" if reserves else "the tube takes"
    panel.set(
        xlim=(0, 108),
        ylim=(len(groups) - 0.4, -0.6),
        xlabel=f"Share of the limit that {takers}, %{note}",
    )
    bars = {bar.get_label(): bar for bar in panel.containers}
    legend = panel.legend(
        handles=list(bars.values()), ncols=2, frameon=False, loc="lower left", bbox_to_anchor=(0, 1)
    )
    return control_plot(axes, {(0, 0): lines}, legend)
