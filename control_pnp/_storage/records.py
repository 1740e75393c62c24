"""The records of the saved format, and their fields in each version. See docs/format.md."""

from collections.abc import Callable
from typing import Any

from .._base.polytope import Polytope
from .._cooperative.data import AgentData, Channel, Labelled, Limit, Sensing
from .._cooperative.designs import Rules
from .._cooperative.law import AgentDesign, Penalties, Tuning
from .._cooperative.penalties import Penalty
from .._cooperative.problems import Horizon
from .._design.data import Group, Interface, LocalData, Sensors
from .._design.estimation import Observer
from .._design.ingredients import LocalDesign, TerminalSet
from .._design.scaling import Scaled
from .._design.settings import LabelledWeight, Settings, Terminal
from .._model.expansion import Slot
from .._model.link import Link
from .._model.network import Alias
from .._model.shared import SharedLimit
from .._model.subsystem import KINDS, LABELS, Mixed, Path, Subsystem, Wiring, replaced
from .._model.unseen import Reduction
from .._network.options import Options
from .._tube.invariant import InvariantSet
from .._tube.pieces import Pieces, Source

VERSION = 3


def _subsystem(**fields: Any) -> Subsystem:
    """Dead times are not read as a user's: a sampled subsystem keeps fractions of a sample."""
    labels = {kind: fields.pop(name, None) for kind, name in zip(KINDS, LABELS, strict=True)}
    private = {name: fields.pop(name) for name in ("_wiring", "_mixed", "delays") if name in fields}
    sensors = fields.pop("sensor_labels", None)
    return replaced(Subsystem(**fields, **labels, sensors=sensors), **private)


def _link(ends: tuple[str, str], gains: Any, outputs: Any) -> Link:
    return Link(*ends, gains, outputs)


# The format is this table, not the classes: a field that changes here needs a new VERSION and
# a migration in `read`.
RECORDS: dict[str, tuple[type, Callable[..., Any] | None, str]] = {
    "polytope": (Polytope, None, "A b"),
    "subsystem": (
        Subsystem,
        _subsystem,
        "name dt A B E couplings input_couplings disturbance_couplings state_labels input_labels "
        "disturbance_labels state_limits input_limits disturbance_limits operating_point",
    ),
    "wiring": (Wiring, None, "output_operating reads late is_realization"),
    "path": (Path, None, "label delay on_states on_outputs"),
    "mixed": (Mixed, None, "labels limits"),
    "weight": (LabelledWeight, None, "own outputs"),
    "slot": (Slot, None, "label role start"),
    "interface": (
        Interface,
        None,
        "added state_start input_labels input_values measured_default drift limit_texts",
    ),
    "sensors": (
        Sensors,
        None,
        "labels operating C D sources initial_error tracked spare_labels spare",
    ),
    "reduction": (Reduction, None, "T kept"),
    "observer": (Observer, None, "gain basis above below reserve reduction scale"),
    "link": (Link, _link, "ends gains outputs"),
    "options": (Options, None, "shared named"),
    "terminal": (Terminal, None, "K P region"),
    "settings": (
        Settings,
        None,
        "Q R horizon terminal track offset_free on_infeasible tube tube_steps tube_share tube_Q "
        "tube_R omega",
    ),
    "group": (Group, None, "labels operating limits"),
    "source": (Source, None, "owner kind labels matrix limits"),
    "data": (
        LocalData,
        None,
        "name dt A B E states inputs measured_labels measured_operating sources source_operating "
        "settings",
    ),
    "scaled": (Scaled, None, "data state_scale input_scale"),
    "pieces": (Pieces, None, "points lower piece known omega"),
    "tube": (InvariantSet, None, "pieces points inputs alpha"),
    "terminal_set": (TerminalSet, None, "rows steady bounds"),
    "design": (
        LocalDesign,
        None,
        "model Q R tube bounds K P terminal_K terminal_P terminal_set",
    ),
    # Since version 3.
    "shared_limit": (SharedLimit, None, "labels coefficients bound"),
    "alias": (Alias, None, "name starts sizes"),
    "rules": (Rules, None, "rounds tolerance look_ahead"),
    "labelled": (Labelled, None, "labels default centre"),
    "channel": (Channel, None, "neighbour sent received"),
    "limit": (Limit, None, "row text is_own is_on_states"),
    "sensing": (Sensing, None, "C F D noise disturbances initial_error"),
    "agent_data": (
        AgentData,
        None,
        "name dt dynamics E drift Q R limits channels states added added_centre inputs free "
        "measured references tracked readings sensing seen_offsets recovers",
    ),
    "horizon": (Horizon, None, "length terminal is_movable"),
    "tuning": (Tuning, None, "horizon rounds tolerance offset_rate"),
    "penalty": (Penalty, None, "basis inverse stiffness weights"),
    "penalties": (Penalties, None, "plan target"),
    "agent": (AgentDesign, None, "data tuning gain penalties"),
}
# The fields that each later version has added. In an older file they take their defaults.
_ADDED = {
    2: {
        "subsystem": "C D output_labels output_limits input_rates delays sensor_labels noise "
        "initial_error _wiring _mixed",
        "source": "sent",
        "data": "reserved sensors interface",
        "design": "offset_rate observer reduction",
    }
}


def fields_of(tag: str, version: int) -> list[str]:
    later = (added.get(tag, "") for since, added in _ADDED.items() if since <= version)
    return " ".join([RECORDS[tag][2], *later]).split()


TAGS = {kind: tag for tag, (kind, _, _) in RECORDS.items()}
