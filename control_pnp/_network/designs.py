"""Designing a network's controllers, and designing again only where local data changed."""

import itertools
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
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

_MOST_IN_PARCEL = 16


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
    results = _design_all(tasks, n_jobs, progress)
    if reasons := {name: result for name, result in results.items() if isinstance(result, str)}:
        raise DesignError(reasons)
    laws = {**old, **{n: LocalLaw(r) for n, r in results.items() if not isinstance(r, str)}}
    if list(laws) != list(network.parts):
        laws = {name: laws[name] for name in network.parts}
    return Designs(network, options, laws, tuple(results))


class _Parcel(list[Any]):
    """A list that travels as one plain pickle: joblib's own handles each small array slowly."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (pickle.dumps(list(self), protocol=5),)


def _design_all(
    tasks: list[LocalData], n_jobs: int | None, progress: bool | None
) -> dict[str, LocalDesign | str]:
    size = min(_MOST_IN_PARCEL, 1 + len(tasks) // (8 * joblib.effective_n_jobs(n_jobs)))
    parcels = (_Parcel(tasks[i : i + size]) for i in range(0, len(tasks), size))
    results: dict[str, LocalDesign | str] = {}
    with progress_bar(len(tasks), "Designing", " subsystems", progress) as bar:
        pool = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
        done = itertools.chain.from_iterable(pool(map(joblib.delayed(_work), parcels)))
        for data, result in zip(tasks, done, strict=True):
            results[data.name] = result if isinstance(result, str) else _with_data(result, data)
            bar.update()
    return results


def _work(parcel: list[LocalData]) -> list[LocalDesign | str]:
    """What a worker runs. A failure is a result, so that all failures can be reported."""
    results = _Parcel()
    for data in parcel:
        try:
            results.append(_with_data(design(data), None))  # the caller has the data already
        except (Refusal, SolverError) as reason:
            results.append(str(reason))
    return results


def _with_data(result: LocalDesign, data: Any) -> LocalDesign:
    return replace(result, model=replace(result.model, data=data))


def _check_jobs(n_jobs: Any) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ModelError(f"n_jobs is {n_jobs!r}. Give a number of processes, or -1 for all cores.")
