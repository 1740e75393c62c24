"""``Z0``, the set that covers one sample's coupling, as a Minkowski sum of small pieces."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base import tolerances as tol
from .._base.arrays import Array, Indices
from .._base.errors import Refusal
from .._base.hulls import Unlimited, image, is_segment, vertex_list
from .._base.polytope import Polytope


class Source(NamedTuple):
    """One term ``matrix @ signals`` of the disturbance ``w``, with the signals in `limits`."""

    owner: str
    kind: str  # "states", "inputs", "disturbances" or "sensors"
    labels: tuple[str, ...]
    matrix: Array
    limits: Polytope
    sent: bool = True  # False for states that their owner does not measure

    @property
    def known(self) -> bool:
        """Whether a distributed controller can be told these signals within the sample."""
        return self.kind == "states" and self.sent


class Part(NamedTuple):
    """A hull within ``W``, and the number of the source that it comes from."""

    hull: Array
    source: int
    known: bool


@dataclass(frozen=True, eq=False)
class Pieces:
    """Points, grouped into pieces.

    A piece of one point `g` is the segment from ``lower * g`` to `g`, and is steered as a
    whole. A piece of several is their hull with the origin, and each is steered on its own.
    """

    points: Array
    lower: Array
    piece: Indices
    known: np.ndarray  # False where a piece covers signals that cannot be received
    omega: float

    @cached_property
    def starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.piece, prepend=-1))

    @cached_property
    def sizes(self) -> Array:
        """For each point, the magnitude of its piece."""
        return np.maximum.reduceat(np.abs(self.points).max(axis=1), self.starts)[self.piece]

    def only(self, points: np.ndarray) -> "Pieces":
        """The pieces that these points make up."""
        piece = np.unique(self.piece[points], return_inverse=True)[1]
        return Pieces(
            self.points[points], self.lower[points], piece, self.known[points], self.omega
        )

    def supports(self, values: Array) -> Array:
        """The support of each piece, from `values` with one row for each point."""
        reach = np.maximum(values, self.lower[:, None] * values)
        return np.maximum.reduceat(reach, self.starts, axis=-2)

    def hulls(self, points: Array) -> list[Array]:
        """The pieces as hulls, with their points moved to `points`."""
        groups = [points[start:end] for start, end in pairwise([*self.starts, len(points)])]
        return [
            np.vstack([group, low * group]) if low else group
            for group, low in zip(groups, self.lower[self.starts], strict=True)
        ]


def coupling_parts(sources: Sequence[Source], *, exact: bool) -> list[Part]:
    """Hulls whose sum contains ``W``."""
    parts = []
    for number, source in enumerate(sources):
        try:
            hulls = image(source.matrix, source.limits, exact=exact)
        except Unlimited as unlimited:
            raise Refusal(
                f"it is driven by {source.labels[unlimited.args[0]]!r} of {source.owner!r}, which "
                f"is not limited on both sides. Limit it with constrain({source.kind}=...)."
            ) from None
        parts += [Part(hull, number, source.known) for hull in hulls]
    return parts


def make_pieces(parts: Sequence[Part], size: int, omega: float, form: str) -> Pieces:
    """``W + omega * box`` in one of three forms.

    "lean" keeps the tube small to store and quick to use. "exact" gives up less: it keeps every
    direction, and steers the two ends of a segment apart. "list" is the report's vertex list.
    """
    rows: list[tuple[Array, float, bool]] = []
    for known in (True, False):
        hulls = [part.hull for part in parts if part.known == known]
        hulls = _simplified(hulls, size, omega, omega if known else 0.0, form)
        if form == "list" and hulls:
            hulls = [vertex_list(hulls)]
        for hull in hulls:
            if form == "lean" and is_segment(hull):
                lengths = np.abs(hull).max(axis=1).tolist()
                long = lengths.index(max(lengths))
                rows.append((hull[long : long + 1], -min(lengths) / max(lengths), known))
            else:
                rows.append((hull[hull.any(axis=1)], 0.0, known))
    points, lower, classes = zip(*rows, strict=True)
    piece = np.repeat(np.arange(len(rows)), [len(group) for group in points])
    return Pieces(np.vstack(points), np.array(lower)[piece], piece, np.array(classes)[piece], omega)


def _simplified(
    hulls: Sequence[Array], size: int, omega: float, margin: float, form: str
) -> list[Array]:
    """The sum plus a box of half-width `margin`, in fewer hulls.

    Parallel segments merge. Hulls below `omega`, and in the lean form the smallest of very
    many, are covered by a wider box instead.
    """
    segments: list[Array] = []
    others: list[Array] = []
    for hull in hulls:
        (segments if is_segment(hull) else others).append(hull)
    ordered = sorted([*_merged(segments), *others], key=lambda hull: -np.abs(hull).max())
    most = 4 * size + 8 if form == "lean" else len(ordered)
    box = np.array([[margin], [-margin]]).repeat(size, axis=1)
    kept = []
    for rank, hull in enumerate(ordered):
        on_axis = np.count_nonzero(hull.any(axis=0)) == 1
        if on_axis or rank >= most or np.abs(hull).max() < omega:
            box += [hull.max(axis=0, initial=0.0), hull.min(axis=0, initial=0.0)]
        else:
            kept.append(hull)
    used = np.flatnonzero(box.any(axis=0))
    # Pieces of round-off size would ruin the scaling of the design problems.
    box[0] = np.maximum(box[0], omega * tol.OMEGA_SHARE)
    return kept + list(box.T[used, :, None] * np.eye(size)[used, None])


def _merged(segments: Sequence[Array]) -> list[Array]:
    """Each group of parallel segments as one."""
    if not segments:
        return []
    ends = np.array(segments)
    spans = ends[:, 0] - ends[:, 1]
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
    cosines = directions @ directions.T
    apart = np.abs(directions[:, None] - cosines[..., None] * directions).max(axis=2)
    leaders = np.argmax(apart <= tol.ROUND_OFF, axis=1)  # the first that each is parallel to
    along = np.sort(np.einsum("sen,sn->se", ends, directions[leaders]))[:, ::-1]
    return [along[leaders == i].sum(axis=0)[:, None] * directions[i] for i in sorted({*leaders})]
