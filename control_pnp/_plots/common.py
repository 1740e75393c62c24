"""What the figures share."""

from typing import Any

import control as ct
import numpy as np

from .._base.errors import ModelError

LIMIT: dict[str, Any] = {"color": "tab:red", "linestyle": "--", "linewidth": 0.9}
SWITCH: dict[str, Any] = {"color": "0.5", "linestyle": "-.", "linewidth": 0.8}


def axes_grid(ax: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any) -> Any:
    """The user's axes as a grid, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt  # choosing a back end is left until a figure is wanted

        return plt.subplots(*shape, figsize=size, squeeze=False, layout="constrained", **options)[1]
    grid = np.asarray(ax, dtype=object)
    if grid.size != shape[0] * shape[1]:
        raise ModelError(f"ax holds {grid.size} axes. Give an array of shape {shape}.")
    return grid.reshape(shape)


def control_plot(axes: Any, lines: dict[tuple[int, int], list[Any]], legend: Any) -> ct.ControlPlot:
    table = np.empty(axes.shape, dtype=object)
    for place in np.ndindex(axes.shape):
        table[place] = lines.get((place[0], place[1]), [])
    legends = None if legend is None else np.array([[legend]], dtype=object)
    return ct.ControlPlot(table, axes, axes[0, 0].figure, legends)
