"""Names for the forms that public arguments take.

They guide editors and type checkers. The functions that read the arguments check them all the same,
and also take what no type can describe, such as a pandas object in place of a dict.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Literal, Protocol, TypeAlias, TypeVar

from numpy.typing import ArrayLike

_T = TypeVar("_T")


class Sparse(Protocol):
    """A sparse matrix from SciPy."""

    def toarray(self) -> ArrayLike: ...


class Inequalities(Protocol):
    """A `Polytope`."""

    @property
    def A(self) -> ArrayLike: ...
    @property
    def b(self) -> ArrayLike: ...


class Constraint(Protocol):
    """A `LinearConstraint` or `Bounds` from `scipy.optimize`."""

    @property
    def lb(self) -> ArrayLike: ...
    @property
    def ub(self) -> ArrayLike: ...


FilePath: TypeAlias = str | PathLike[str]
# The last is what a type checker makes of rows of which some hold only whole numbers.
Matrix: TypeAlias = ArrayLike | Sparse | Sequence[object]
# One value for all subsystems, or a dict by subsystem name.
BySubsystem: TypeAlias = _T | Mapping[str, _T]
# What a type checker makes of a variable that holds a dict with values of several forms.
_Mixed: TypeAlias = Mapping[str, object]

# Signals
# Chosen by label or by index.
Labels: TypeAlias = str | int | Sequence[str | int]
# Each subsystem's signals by its name, or the sizes of consecutive blocks, or a list of labels.
Partition: TypeAlias = Mapping[str, Labels] | Sequence[int] | Sequence[str]
# A vector, one number for all signals, or a dict by label or by subsystem name.
Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike | Mapping[str, float]] | _Mixed
# Constants, signals by time, a function of time, or a dict of these by label or by subsystem name.
Schedule: TypeAlias = (
    ArrayLike
    | Callable[[float], Values]
    | Mapping[str, ArrayLike | Callable[[float], ArrayLike]]
    | _Mixed
)
# One for all inputs, a matrix like the transfer function's, or by input or (output, input).
DeadTimes: TypeAlias = (
    ArrayLike
    | Mapping[str, float]
    | Mapping[tuple[str, str], float]
    | Mapping[str | tuple[str, str], float]
)
# Senders that nobody hears, and (sender, receiver) pairs.
LostMessages: TypeAlias = str | Iterable[str | tuple[str, str]]

# Sets
# One side of a box. None is no limit.
Bound: TypeAlias = ArrayLike | Sequence[float | None] | Mapping[str, float] | None
# (lower, upper), inequalities, a constraint from `control.optimal`, or a list to intersect.
_OneSet: TypeAlias = (
    tuple[Bound, Bound] | Inequalities | Constraint | tuple[type, Matrix, Bound, Bound]
)
Set: TypeAlias = _OneSet | Sequence[_OneSet]
# One set for each subsystem alike or for the whole network, or a dict by name or by label.
Limits: TypeAlias = Set | Mapping[str, Set | None] | _Mixed
# Likewise, where a number stands for plus or minus that.
ErrorBound: TypeAlias = float | Set | Mapping[str, float | Set | None] | _Mixed
# Coefficients by label, with (lower, upper) or with the upper bound alone.
SharedLimit: TypeAlias = tuple[Mapping[str, float], float | tuple[float | None, float | None]]
SharedLimits: TypeAlias = SharedLimit | Sequence[SharedLimit]

# Design
# A scalar, a diagonal or a matrix; or a dict of these by subsystem name, or of scalars by label.
Weight: TypeAlias = Matrix | Mapping[str, Matrix | Mapping[str, float]] | _Mixed
TerminalKind: TypeAlias = Literal["lqr", "zero"]
TubeKind: TypeAlias = Literal["shaped", "smallest", "report"]
OnInfeasible: TypeAlias = Literal["raise", "recover"]
