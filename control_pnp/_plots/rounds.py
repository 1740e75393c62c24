"""The rounds that cooperative controllers took, over time."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.ticker import MaxNLocator

from .._base.errors import ModelError
from .._simulation.records import Run
from .common import SWITCH, axes_grid, control_plot


def plot_rounds(run: Run, ax: Any) -> ct.ControlPlot:
    if not run.rounds:
        raise ModelError("The response has no rounds. They come from a CooperativeMPC.")
    time, rounds = np.array(list(run.rounds.items())).T
    axes = axes_grid(ax, (1, 1), (7.0, 3.2))
    panel, failed = axes[0, 0], np.isin(time, run.unconverged)
    mean = f"rounds, {rounds.mean():.1f} on average"
    lines = panel.plot(time, rounds, ".-", drawstyle="steps-mid", linewidth=0.9, label=mean)
    if failed.any():
        lines += panel.plot(
            time[failed], rounds[failed], "x", color="tab:red", label="no agreement"
        )
    for number, switch in enumerate(run.switch_times):
        panel.axvline(switch, label="_" * number + "switch", **SWITCH)
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="Time", ylabel="Rounds in the sample", ylim=(0, 1.1 * rounds.max() + 0.5))
    panel.grid(alpha=0.3)
    legend = panel.legend(ncols=3, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return control_plot(axes, {(0, 0): lines}, legend)
