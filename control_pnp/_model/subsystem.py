"""One subsystem of a network."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from .._base.arrays import Array, as_list, as_matrix, as_positive, as_vector, frozen, listed
from .._base.errors import ModelError
from .._base.labelled import by_label, is_series
from .controllability import staircase
from .limits import as_limits

# The three kinds of signal, and the attributes that describe each.
STATES, INPUTS, DISTURBANCES = range(3)
KINDS = ("states", "inputs", "disturbances")
LABELS = ("state_labels", "input_labels", "disturbance_labels")
LIMITS = ("state_limits", "input_limits", "disturbance_limits")
MATRICES = ("A", "B", "E")
COUPLINGS = ("couplings", "input_couplings", "disturbance_couplings")


class Subsystem:
    """A linear subsystem, with its limits and what its predecessors do to it.

    With ``x``, ``u`` and ``d`` measured from the operating point, the derivative or the next
    value of the state is ``A x + B u + E d + sum_j (A_ij x_j + B_ij u_j + E_ij d_j)``.

    Parameters
    ----------
    name : str
        Unique in its network.
    A : array_like
        The subsystem's own dynamics, ``A_ii``.
    B : array_like, optional
        Its input matrix. A stable subsystem may have none.
    couplings : dict, optional
        ``A_ij`` by predecessor name.
    E : array_like, optional
        The matrix of its disturbances.
    input_couplings, disturbance_couplings : dict, optional
        ``B_ij`` and ``E_ij`` by predecessor name.
    states, inputs, disturbances : list of str, optional
        Signal labels, unique in the network. By default ``name_x0``, ``name_u0``, ``name_d0``
        and so on.
    state_limits, input_limits, disturbance_limits : set, optional
        In any form that `PnPDecomposition.constrain` takes, in absolute units.
    operating_point : tuple, optional
        ``(x, u)`` or ``(x, u, d)``. Zero by default.
    dt : float, optional
        0 for continuous time, else the sampling time.

    Attributes
    ----------
    name, A, B, E, couplings, input_couplings, disturbance_couplings, dt
        As given, with read-only arrays and without couplings that are zero.
    state_labels, input_labels, disturbance_labels : tuple of str
        The signal labels.
    state_limits, input_limits, disturbance_limits : Polytope
        The limits; a polytope without rows where there are none.
    operating_point : tuple of ndarray
        ``(x, u, d)``.

    Examples
    --------
    >>> cart = pnp.Subsystem("cart", [[0, 1], [0, 0]], [0, 1], input_limits=(-1, 1))
    >>> cart.is_controllable, cart.controllability_index
    (True, 2)
    """

    def __init__(
        self,
        name: str,
        A: Any,
        B: Any = None,
        couplings: Mapping[str, Any] | None = None,
        *,
        E: Any = None,
        input_couplings: Mapping[str, Any] | None = None,
        disturbance_couplings: Mapping[str, Any] | None = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        disturbances: Sequence[str] | None = None,
        state_limits: Any = None,
        input_limits: Any = None,
        disturbance_limits: Any = None,
        operating_point: Sequence[Any] | None = None,
        dt: float = 0,
    ) -> None:
        if not isinstance(name, str | int | np.integer) or name == "":
            raise ModelError(f"A subsystem's name must be a string, not {name!r:.60}.")
        self.name = str(name)
        who = f"Subsystem {self.name!r}"
        n = len(as_matrix(A, f"{who}: A"))
        self.A = as_matrix(A, f"{who}: A", n, n)
        if n == 0:
            raise ModelError(f"{who} has no states. Give it at least one.")
        self.B = as_matrix([] if B is None else B, f"{who}: B", n)
        self.E = as_matrix([] if E is None else E, f"{who}: E", n)
        self.couplings = self._read_couplings(couplings, "couplings")
        self.input_couplings = self._read_couplings(input_couplings, "input_couplings")
        self.disturbance_couplings = self._read_couplings(
            disturbance_couplings, "disturbance_couplings"
        )
        self.state_labels = self._read_labels(states, STATES)
        self.input_labels = self._read_labels(inputs, INPUTS)
        self.disturbance_labels = self._read_labels(disturbances, DISTURBANCES)
        self.operating_point = self._read_point(operating_point)
        self.state_limits = read_limits(self, state_limits, STATES)
        self.input_limits = read_limits(self, input_limits, INPUTS)
        self.disturbance_limits = read_limits(self, disturbance_limits, DISTURBANCES)
        self.dt = as_time_base(dt, who)

    def __repr__(self) -> str:
        return (
            f"<Subsystem {self.name!r}: states {listed(self.state_labels)}; "
            f"inputs {listed(self.input_labels)}; predecessors {listed(predecessors(self))}>"
        )

    @property
    def is_controllable(self) -> bool:
        """Whether ``(A, B)`` is controllable. A design needs it only to be stabilizable."""
        return len(staircase(self.A, self.B).fixed_modes) == 0

    @property
    def controllability_index(self) -> int:
        """The least number of steps in which the inputs reach all that they can reach."""
        return staircase(self.A, self.B).steps

    def _read_couplings(self, given: Mapping[str, Any] | None, what: str) -> dict[str, Array]:
        what = f"Subsystem {self.name!r}: {what}"
        given = by_label(given) if is_series(given) else given
        if not isinstance(given, Mapping | None):
            raise ModelError(f"{what} must be a dict of predecessor name to matrix.")
        matrices = {
            str(other): as_matrix(matrix, f"{what}[{other!r}]", len(self.A))
            for other, matrix in (given or {}).items()
        }
        if self.name in matrices:
            raise ModelError(f"{what} names the subsystem itself. Add that term to its own matrix.")
        return {other: matrix for other, matrix in matrices.items() if matrix.any()}

    def _read_labels(self, given: Sequence[str] | None, kind: int) -> tuple[str, ...]:
        count = getattr(self, MATRICES[kind]).shape[1]
        if given is None:
            return tuple(f"{self.name}_{'xud'[kind]}{i}" for i in range(count))
        names = as_list(given)
        if len(names) != count or not all(isinstance(label, str) for label in names):
            raise ModelError(
                f"Subsystem {self.name!r}: {KINDS[kind]} is {given!r:.60}. Give {count} labels, "
                f"one for each column of {MATRICES[kind]}."
            )
        return tuple(map(str, names))

    def _read_point(self, given: Sequence[Any] | None) -> tuple[Array, ...]:
        what = f"Subsystem {self.name!r}: operating_point"
        if given is not None and not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise ModelError(f"{what} must be (x, u) or (x, u, d).")
        parts = [*(given or ()), 0, 0, 0]
        return tuple(frozen(as_vector(parts[k], what, labels(self, k))) for k in range(3))


def as_time_base(dt: Any, who: str) -> float:
    if dt is None or isinstance(dt, bool | np.bool_):
        raise ModelError(
            f"{who} has the ambiguous time base dt={dt}. Give dt=0 for continuous time, or the "
            "sampling time."
        )
    return 0.0 if np.isscalar(dt) and dt == 0 else as_positive(dt, f"{who}: dt")


def labels(part: Subsystem, kind: int) -> tuple[str, ...]:
    return getattr(part, LABELS[kind])


def read_limits(part: Subsystem, value: Any, kind: int) -> Any:
    what = f"Subsystem {part.name!r}, limits on {KINDS[kind]}"
    stack = [len(labels(part, k)) for k in range(3)]
    return as_limits(value, labels(part, kind), part.operating_point[kind], what, stack, kind)


def predecessors(part: Subsystem) -> list[str]:
    """Those whose states, inputs or disturbances act on `part`."""
    return list(part.couplings | part.input_couplings | part.disturbance_couplings)


def is_measured(part: Subsystem) -> np.ndarray:
    """For each disturbance, whether no limit mentions it, which marks it as measured."""
    return ~part.disturbance_limits.A.any(axis=0)


def replaced(part: Subsystem, **changes: Any) -> Subsystem:
    """A copy with some attributes changed; the new values must be checked already."""
    result = copy.copy(part)
    vars(result).update(changes)
    return result


def hold(A: Array, step: float) -> tuple[Array, Array]:
    """``exp(A step)``, and its integral, which takes a held input to the next state."""
    n = len(A)
    balanced, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    block = np.zeros((2 * n, 2 * n))
    block[:n, :n], block[:n, n:] = balanced * step, np.eye(n)
    with np.errstate(all="ignore"):
        top = linalg.expm(block)[:n] * scale[:, None] / np.tile(scale, 2)
    return top[:, :n], top[:, n:] * step


def sampled(part: Subsystem, dt: float) -> Subsystem:
    """The exact discretization, with everything but the own state held over a sample."""
    transition, integral = hold(part.A, dt)
    if not np.isfinite(integral).all() or not np.isfinite(transition).all():
        raise ModelError(f"Subsystem {part.name!r} overflows over Ts = {dt:g}. Sample faster.")
    couplings = {
        kind: {other: frozen(integral @ M) for other, M in getattr(part, kind).items()}
        for kind in COUPLINGS
    }
    B, E = frozen(integral @ part.B), frozen(integral @ part.E)
    return replaced(part, A=frozen(transition), B=B, E=E, dt=dt, **couplings)
