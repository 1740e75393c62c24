"""What the design of one tube starts from."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._base.arrays import Array
from .._base.riccati import Regulator
from .invariant import InvariantSet
from .pieces import Source


@dataclass(frozen=True, eq=False)
class TubeProblem:
    """A subsystem in scaled units, where each limit reads ``row @ signals <= 1``."""

    A: Array
    B: Array
    state_rows: Array
    input_rows: Array
    sources: Sequence[Source]
    Q: Array
    R: Array
    lqr: Regulator
    objective: str  # "shaped", "smallest" or "report"
    steps: int | None
    omega: float | None
    share: float | None

    def shares(self, tube: InvariantSet) -> Array:
        """How much of each limit the tube takes."""
        return tube.support(self.state_rows, self.input_rows)


class TooLarge(Exception):
    """Even the smallest tube takes `share` of the limit in row `binding`."""

    def __init__(self, share: float, binding: int, allowed: float, blame: Array) -> None:
        self.share, self.binding, self.allowed = share, binding, allowed
        self.blame = blame  # each source's fraction of that share
