"""Designing a network's controllers, and designing again only where local data changed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np

from .._base.errors import DesignError, ModelError, Refusal, SolverError
from .._base.progress import progress_bar
from .._local.data import LocalData, covers, local_data, same
from .._local.design import design
from .._local.ingredients import LocalDesign
from .._local.law import LocalLaw
from .._model.network import Network
from .options import Options, require_sampled


@dataclass(frozen=True, eq=False)
class Designs:
    network: Network
    options: Options
    laws: dict[str, LocalLaw]
    redesigned: tuple[str, ...]


def designed(
    network: Network,
    options: Options,
    old: Mapping[str, LocalLaw],
    suspects: Iterable[str],
    *,
    retune: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Designs:
    """Controllers for `network`. Those in `old` are kept unless they are suspect and outdated.

    With `retune`, one whose tube has become larger than needed counts as outdated too.
    """
    require_sampled(network)
    _check_jobs(n_jobs)
    still_holds = same if retune else covers
    every = (local_data(network, name, options.settings(network, name)) for name in suspects)
    tasks = [d for d in every if d.name not in old or not still_holds(old[d.name].data, d)]
    if (
        not old
        and any(d.settings.offset_free for d in tasks)
        and not any(d.settings.track for d in tasks)
    ):
        raise ModelError("offset_free=True needs states to hold. Name them with track=.")
    laws, reasons = dict(old), {}
    with progress_bar(len(tasks), "Designing", " subsystems", progress) as bar:
        results = joblib.Parallel(n_jobs, return_as="generator")(map(joblib.delayed(_task), tasks))
        for data, result in zip(tasks, results, strict=True):
            if isinstance(result, str):
                reasons[data.name] = result
            else:
                laws[data.name] = LocalLaw(result)
            bar.update()
    if reasons:
        raise DesignError(reasons)
    if list(laws) != list(network.parts):
        laws = {name: laws[name] for name in network.parts}
    return Designs(network, options, laws, tuple(data.name for data in tasks))


def _task(data: LocalData) -> LocalDesign | str:
    """What a worker runs. A failure is a result, so that all failures can be reported."""
    try:
        return design(data)
    except (Refusal, SolverError) as reason:
        return str(reason)


def _check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ModelError(f"n_jobs is {n_jobs!r}. Give a number of processes, or -1 for all cores.")
