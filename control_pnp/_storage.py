"""The saved format: a zip file of JSON and one array of numbers. See docs/format.md."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from . import _files
from ._base import tolerances as tol
from ._base.arrays import as_count
from ._base.errors import ModelError, Refusal
from ._base.polytope import Polytope
from ._local.data import Group, Interface, LocalData, Sensors
from ._local.estimation import Observer
from ._local.ingredients import LocalDesign, TerminalSet
from ._local.integrator import offset_rate
from ._local.law import LocalLaw
from ._local.scaling import Scaled
from ._local.settings import LabelledWeight, Settings, Terminal
from ._model.expansion import Slot
from ._model.link import Link
from ._model.network import Nonlinear, build
from ._model.subsystem import KINDS, LABELS, Mixed, Path, Subsystem, Wiring, replaced
from ._model.unseen import Reduction
from ._network.designs import Designs
from ._network.options import Options
from ._network.stepper import Member
from ._tube.invariant import InvariantSet
from ._tube.pieces import Pieces, Source

FORMAT, VERSION = "control_pnp design", 2
_TEXT, _NUMBERS = "design.json", "numbers.npy"


class SavedNetwork(NamedTuple):
    designs: Designs
    distributed: bool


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
_RECORDS: dict[str, tuple[type, Callable[..., Any] | None, str]] = {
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


def _fields(tag: str, version: int) -> list[str]:
    later = (added.get(tag, "") for since, added in _ADDED.items() if since <= version)
    return " ".join([_RECORDS[tag][2], *later]).split()


_TAGS = {kind: tag for tag, (kind, _, _) in _RECORDS.items()}
_ELEMENTS = {"float": float, "int": np.intp, "bool": bool}


def write(path: Any, content: SavedNetwork | Member) -> None:
    """Write beside `path` and rename, so that it holds the old file or the whole new one."""
    encoder = _Encoder()
    body = {key: encoder.encode(value) for key, value in _flattened(content).items()}
    text = json.dumps({"format": FORMAT, "version": VERSION} | body, allow_nan=False)
    with (
        _files.replacing(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_TEXT, text)
        with archive.open(_NUMBERS, "w", force_zip64=True) as member:
            np.save(member, np.concatenate(encoder.numbers).astype("<f8"))


def read(path: Any, most_bytes: float) -> SavedNetwork | Member:
    where = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, most_bytes, where)
                body = json.loads(_files.read_member(archive, _TEXT))
                _check_header(body, where)
                decoder = _Decoder(_files.read_floats(archive, _NUMBERS), body["version"])
            return _assembled({key: decoder.decode(value) for key, value in body.items()})
        except _Unsupported as error:
            raise ModelError(str(error)) from None
        except _DAMAGE as error:
            raise ModelError(
                f"{where} is not a saved design, or is truncated or damaged ({error}). Copy or "
                "save it again."
            ) from None


class _Unsupported(Exception):
    pass


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError, Refusal),
)


def _check_size(archive: zipfile.ZipFile, most_bytes: float, where: str) -> None:
    members = [archive.getinfo(name) for name in (_TEXT, _NUMBERS)]
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is packed in a way that save does not use")
    if (size := sum(member.file_size for member in members)) > most_bytes:
        raise _Unsupported(
            f"{where} unpacks to {size:,} bytes, and the limit is {most_bytes:,.0f}. If you trust "
            "it, pass a larger max_bytes=."
        )


def _check_header(body: Any, where: str) -> None:
    if not isinstance(body, dict) or body.get("format") != FORMAT:
        raise _Unsupported(f"{where} is not a saved design. Load a file written by .save().")
    if body["version"] > VERSION:
        raise _Unsupported(
            f"{where} has format version {body['version']}, and this release reads up to "
            f"{VERSION}. Upgrade to a newer control_pnp."
        )


def _flattened(content: SavedNetwork | Member) -> dict[str, Any]:
    if isinstance(content, Member):
        wiring = {key: getattr(content, key) for key in ("distributed", "hears", "restrained")}
        return {"kind": "local", "design": content.law.design, **wiring}
    designs, network = content.designs, content.designs.network
    return {
        "kind": "network",
        "distributed": content.distributed,
        "redesigned": designs.redesigned,
        "given": list(network.given.values()),
        "links": network.all_links,
        "sampled": list(network.parts.values()),
        "order": list(network.owners),
        "output_order": network.outputs.labels,
        "sensor_order": network.sensor_order,
        "held": network.held,
        "nonlinear": network.nonlinear is not None,
        "options": designs.options,
        "designs": [law.design for law in designs.laws.values()],
    }


def _assembled(body: dict[str, Any]) -> SavedNetwork | Member:
    if body["kind"] == "local":
        law = LocalLaw(body["design"])
        return Member(law, body["distributed"], body["hears"], body["restrained"])
    nonlinear = Nonlinear() if body["nonlinear"] else None
    network = build(body["given"], body["links"], body["order"], nonlinear)
    # The sampled matrices are stored, since another machine may round the exponential otherwise.
    parts = {part.name: part for part in body["sampled"]}
    network = replace(network, parts=parts, dt=body["sampled"][0].dt)
    network = replace(
        network,
        **{key: body[key] for key in ("output_order", "sensor_order", "held") if key in body},
    )
    laws = {design.model.data.name: LocalLaw(design) for design in body["designs"]}
    if not list(laws) == list(parts) == list(network.given):
        raise ValueError("its subsystems and controllers do not match")
    designs = Designs(network, body["options"], laws, body["redesigned"])
    return SavedNetwork(designs, body["distributed"])


class _Encoder:
    def __init__(self) -> None:
        self.numbers: list[np.ndarray] = []
        self._size = 0

    def encode(self, value: Any) -> Any:
        if tag := _TAGS.get(type(value)):
            if isinstance(
                value, LocalDesign
            ):  # what it is designed for follows from the given data
                value = replace(value, model=replace(value.model, data=value.given))
            fields = _fields(tag, VERSION)
            return {"type": tag} | {
                key.lstrip("_"): self.encode(getattr(value, key)) for key in fields
            }
        if isinstance(value, np.ndarray):
            element = {"f": "float", "i": "int", "b": "bool"}[value.dtype.kind]
            start, self._size = self._size, self._size + value.size
            self.numbers.append(value.ravel())
            return {"type": "array", "of": element, "start": start, "shape": value.shape}
        if isinstance(value, dict):
            return {"type": "dict", "items": {k: self.encode(v) for k, v in value.items()}}
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value


class _Decoder:
    def __init__(self, numbers: np.ndarray, version: int) -> None:
        self._numbers, self._version = numbers, version
        self._left = len(numbers)  # arrays do not overlap, so they cannot add up to more

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(self.decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if value["type"] == "array":
            return self._array(value["of"], value["start"], value["shape"])
        if value["type"] == "dict":
            return {key: self.decode(item) for key, item in value["items"].items()}
        tag = value["type"]
        kind, make, _ = _RECORDS[tag]
        fields = _fields(tag, self._version)
        record = (make or kind)(**{key: self.decode(value[key.lstrip("_")]) for key in fields})
        if isinstance(record, Settings):
            as_count(record.horizon, "its horizon", tol.MOST_HORIZON)
        if isinstance(record, LocalDesign):
            record = record.with_data(record.model.data)
            return (
                replace(record, offset_rate=offset_rate(record)) if self._version == 1 else record
            )
        return record

    def _array(self, element: str, start: int, shape: list[int]) -> np.ndarray:
        size = math.prod(shape)
        self._left -= size
        if self._left < 0 or not all(0 <= side <= len(self._numbers) for side in shape):
            raise ValueError("its arrays are larger than the numbers that it holds")
        array = self._numbers[start : start + size].astype(_ELEMENTS[element]).reshape(shape)
        array.setflags(write=False)
        return array
