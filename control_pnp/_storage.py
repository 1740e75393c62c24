"""The saved format: a zip file of JSON and one array of numbers. See docs/format.md."""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ._base.errors import ModelError
from ._base.polytope import Polytope
from ._local.data import Group, LocalData
from ._local.ingredients import LocalDesign, TerminalSet
from ._local.law import LocalLaw
from ._local.scaling import Scaled
from ._local.settings import Settings, Terminal
from ._model.link import Link
from ._model.network import Nonlinear, build
from ._model.subsystem import KINDS, LABELS, Subsystem
from ._network.designs import Designs
from ._network.options import Options
from ._network.stepper import Member
from ._tube.invariant import InvariantSet
from ._tube.pieces import Pieces, Source

FORMAT, VERSION = "control_pnp design", 1
_TEXT, _NUMBERS = "design.json", "numbers.npy"


class SavedNetwork(NamedTuple):
    designs: Designs
    distributed: bool


def _subsystem(**fields: Any) -> Subsystem:
    labels = {kind: fields.pop(name) for kind, name in zip(KINDS, LABELS, strict=True)}
    return Subsystem(**fields, **labels)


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
    "design": (LocalDesign, None, "model Q R tube bounds K P terminal_K terminal_P terminal_set"),
}
_TAGS = {kind: tag for tag, (kind, _, _) in _RECORDS.items()}
_ELEMENTS = {"float": float, "int": np.intp, "bool": bool}


def write(path: Any, content: SavedNetwork | Member) -> None:
    """Write beside `path` and rename, so that it holds the old file or the whole new one."""
    encoder = _Encoder()
    body = {key: encoder.encode(value) for key, value in _flattened(content).items()}
    text = json.dumps({"format": FORMAT, "version": VERSION} | body, allow_nan=False)
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_TEXT, text)
                with archive.open(_NUMBERS, "w", force_zip64=True) as member:
                    np.save(member, np.concatenate(encoder.numbers).astype("<f8"))
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: Any) -> SavedNetwork | Member:
    where = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                body = json.loads(archive.read(_TEXT))
                _check_header(body, where)
                numbers = np.load(io.BytesIO(archive.read(_NUMBERS)), allow_pickle=False)
            return _assembled({key: _decode(value, numbers) for key, value in body.items()})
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
    *(LookupError, TypeError, ValueError, AttributeError),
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
            fields = _RECORDS[tag][2].split()
            return {"type": tag} | {name: self.encode(getattr(value, name)) for name in fields}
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


def _decode(value: Any, numbers: np.ndarray) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, numbers) for item in value)
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        flat = numbers[value["start"] : value["start"] + math.prod(value["shape"])]
        return flat.astype(_ELEMENTS[value["of"]]).reshape(value["shape"])
    if value["type"] == "dict":
        return {key: _decode(item, numbers) for key, item in value["items"].items()}
    kind, make, fields = _RECORDS[value["type"]]
    return (make or kind)(**{name: _decode(value[name], numbers) for name in fields.split()})
