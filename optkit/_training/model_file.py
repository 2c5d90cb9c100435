"""The model file, which docs/reference/model-file.md specifies.

Every release must open the files of every earlier one. So the fields are spelled out here rather than taken
from the classes that hold them, and a change to their meaning needs a new VERSION.
"""

import json
import os
import struct
import zlib
from functools import partial
from types import NoneType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optkit._support.strings import strings
from optkit._training.classes import positive_classes
from optkit._training.dates import PARTS
from optkit._training.encodings import Category, Date, Encoding, Ignored, Number
from optkit._training.model import Parameters, TrainedModel
from optkit._training.scaling import Scaling
from optkit._training.schema import Schema
from optkit._training.spelling import level_order
from optkit._training.task import REGRESSION_LOSSES
from optkit.io._csv import CsvOptions
from optkit.io._errors import DataFileError

FORMAT, VERSION = "optkit-model", 3

_LOSSES_OF_CLASSES = ("logistic", "softmax", "hinge", "squared_hinge", "squared")
_DIALECT = {"header": bool, "separator": str, "decimal": str, "encoding": str, "quoting": bool}
# What the fields that version 1 lacks would have held.
_VERSION_1: dict[str, Any] = {"l1": 0.0, "dialect": dict.fromkeys(_DIALECT), "missing": [], "encodings": None}
# From version 3 on, the checksum covers these fields as well as the parameters.
_CHECKED = "loss l2 l1 labels n_features index_base feature_names target_name target_position dialect missing"
_ENCODING_FIELDS = {
    "ignored": ("kind", "reason"),
    "number": ("kind", "fill", "indicator", "unit"),
    "date": ("kind", "fill", "indicator", "parts", "day_first"),
    "category": ("kind", "levels"),
}


def encode_model(model: TrainedModel) -> str:
    """The text of the file: JSON, with a line for each field."""
    schema, parameters = model._schema, model._parameters
    scaling, columns = parameters.scaling, parameters.columns
    scaled = scaling.kind != "none"
    encodings = [{key: getattr(e, key) for key in _ENCODING_FIELDS[e.kind]} for e in schema.encodings or ()]
    fields = {
        "format": FORMAT,
        "version": VERSION,
        "loss": model.loss,
        "l2": model.l2,
        "l1": model.l1,
        "labels": None if model.labels is None else model.labels.tolist(),
        "n_features": schema.n_features,
        "index_base": None if schema.zero_based is None else int(not schema.zero_based),
        "feature_names": model.input_names,
        "target_name": schema.target_name,
        "target_position": schema.target_position,
        "dialect": {name: getattr(schema.dialect, name) for name in _DIALECT},
        "missing": list(schema.missing),
        "encodings": encodings or None,
        "columns": None if columns is None else columns.tolist(),
        "scaling": scaling.kind,
        "offset": scaling.offset.tolist() if scaled else None,
        "scale": scaling.scale.tolist() if scaled else None,
        "weights": parameters.weights.tolist(),
        "intercepts": parameters.intercepts.tolist(),
    }
    fields["crc32"] = _checksum(parameters, schema, fields)
    dump = partial(json.dumps, ensure_ascii=False, allow_nan=False)
    lines = (f' "{name}": {dump(value)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def load_model(path: str | os.PathLike[str]) -> TrainedModel:
    """Load a model that ``optkit train`` wrote. The file is plain data, and no code in it is run.

    Raises
    ------
    optkit.io.DataFileError
        If the file is not a model, is damaged, or comes from a release with a newer format.

    Examples
    --------
    >>> import optkit
    >>> optkit.load_model("a9a.model").predict("a9a.t.bz2")  # doctest: +SKIP
    array([-1, -1, -1, ...,  1, -1,  1])
    """
    fields = _read_fields(path)
    if type(version := fields.get("version")) is int and version > VERSION:
        cause = f"the model has format version {version}, but this optkit reads up to version {VERSION}"
        raise DataFileError(path, f"{cause}; upgrade optkit")
    try:
        _expect(_field(fields, "version", int) >= 1, "version")
        return _model(fields | _VERSION_1 if version == 1 else fields)
    except (ValueError, OverflowError, RecursionError) as damage:
        raise DataFileError(path, f"the model file is damaged: {damage}") from None


def _read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    foreign = DataFileError(path, "this is not a model file written by optkit train")
    with open(path, "rb") as file:
        # A data file given by mistake may be huge, so it is turned away by its start.
        start = file.read(4096)
        text = start.decode(json.detect_encoding(start), errors="replace")
        if not text.lstrip().startswith("{"):
            raise foreign if start else DataFileError(path, "the model file is empty")
        try:
            fields: dict[str, Any] = json.loads(start + file.read())
        except (ValueError, RecursionError) as error:
            raise DataFileError(path, f"the model file is damaged or cut short ({error})") from None
    if fields.get("format") != FORMAT:
        raise foreign
    return fields


def _model(fields: dict[str, Any]) -> TrainedModel:
    loss, labels = _field(fields, "loss", str), _labels(fields)
    _expect(loss in (REGRESSION_LOSSES if labels is None else _LOSSES_OF_CLASSES), "loss")
    schema = _schema(fields, text_labels=labels is not None and labels.dtype.kind in "UO")
    problems = 1 if labels is None else len(positive_classes(len(labels)))
    parameters = _parameters(fields, problems, schema.n_features)
    l2, l1 = (float(_numbers(fields, name, ())) for name in ("l2", "l1"))
    if _field(fields, "crc32", int, NoneType) not in (None, _checksum(parameters, schema, fields)):
        raise ValueError("its fields do not match its checksum; if you edited them, set crc32 to null")
    if fields["version"] == 2 and fields["crc32"] is not None:  # Its checksum leaves out the sorted levels.
        levels = (encoding.levels for encoding in schema.encodings or () if isinstance(encoding, Category))
        _expect(all(own == sorted(own, key=level_order) for own in levels), "levels")
    return TrainedModel(loss, l2, labels, schema, parameters, l1)


def _labels(fields: dict[str, Any]) -> NDArray[Any] | None:
    if (labels := _field(fields, "labels", list, NoneType)) is None:
        return None
    if not all(isinstance(label, str) for label in labels):
        _numbers(fields, "labels", (len(labels),))
    _expect(len(set(labels)) == len(labels) >= 2 and labels == sorted(labels), "labels")
    return strings(labels) if isinstance(labels[0], str) else np.array(labels)


def _schema(fields: dict[str, Any], text_labels: bool) -> Schema:
    width = _field(fields, "n_features", int)
    _expect(0 < width <= np.iinfo(np.int32).max, "n_features")
    base = _field(fields, "index_base", int, NoneType)
    _expect(base in (None, 0, 1), "index_base")
    encodings = _field(fields, "encodings", list, NoneType, items={dict})
    if encodings is not None:
        encodings = [_encoding(entry) for entry in encodings]
        _expect(sum(len(encoding.suffixes()) for encoding in encodings) == width, "encodings")
    inputs = width if encodings is None else len(encodings)
    names = _field(fields, "feature_names", list, NoneType, items={str})
    _expect(names is None or len(names) == inputs, "feature_names")
    position = _field(fields, "target_position", int, NoneType)
    _expect(position is None or 0 <= position <= inputs, "target_position")
    dialect = {"quoting": None} | _field(fields, "dialect", dict)
    return Schema(
        n_features=width,
        zero_based=None if base is None else base == 0,
        feature_names=names,
        target_name=_field(fields, "target_name", str, NoneType),
        target_position=position,
        text_labels=text_labels,
        encodings=encodings,
        dialect=CsvOptions(**{key: _field(dialect, key, kind, NoneType) for key, kind in _DIALECT.items()}),
        missing=_field(fields, "missing", list, items={str}),
    )


def _encoding(fields: dict[str, Any]) -> Encoding:
    _expect((kind := _field(fields, "kind", str)) in _ENCODING_FIELDS, "encodings")
    if kind == "ignored":
        return Ignored(_field(fields, "reason", str))
    if kind == "category":
        levels = _field(fields, "levels", list, items={str, NoneType})
        _expect(len(set(levels)) == len(levels) > 0, "levels")
        return Category(levels)
    fill, indicator = float(_numbers(fields, "fill", ())), _field(fields, "indicator", bool)
    if kind == "number":
        return Number(fill, indicator, _field(fields, "unit", str))
    found = _field(fields, "parts", dict)
    _expect(found.keys() <= PARTS.keys(), "parts")
    # The order of the features must survive a tool that sorts keys.
    parts = {part: _rising(found, part, -(2**31), 2**31) for part in PARTS if part in found}
    return Date(fill, indicator, "", parts, _field(fields, "day_first", bool, NoneType))


def _parameters(fields: dict[str, Any], problems: int, width: int) -> Parameters:
    if (columns := _field(fields, "columns", list, NoneType)) is not None:
        columns, width = np.array(_rising(fields, "columns", 0, width), np.intp), len(columns)
    weights = _numbers(fields, "weights", (problems, width))
    kind = _field(fields, "scaling", str)
    if kind == "none":
        scaling = Scaling(kind, np.zeros(width), np.ones(width))
    else:
        scaling = Scaling(kind, _numbers(fields, "offset", (width,)), _numbers(fields, "scale", (width,)))
        _expect(bool((scaling.scale > 0).all()), "scale")
    return Parameters(columns, scaling, weights, _numbers(fields, "intercepts", (problems,)))


def _checksum(parameters: Parameters, schema: Schema, fields: dict[str, Any]) -> int:
    """A checksum of the values and not of their text, so that the file stays valid if it is reformatted."""
    scaling, checksum = parameters.scaling, 0
    for values in (
        parameters.columns,
        scaling.offset,
        scaling.scale,
        parameters.weights,
        parameters.intercepts,
        np.array([encoding.fill for encoding in schema.encodings or () if isinstance(encoding, Number)]),
    ):
        if values is not None:
            # Adding zero turns −0 into 0, a difference that not every JSON tool keeps.
            checksum = zlib.crc32(np.ascontiguousarray(values + 0.0, "<f8").data, checksum)
    described = [fields[name] for name in (*_CHECKED.split(), "encodings", "scaling")]
    return checksum if fields["version"] < 3 else zlib.crc32(_as_bytes(described), checksum)


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, dict | list | tuple):
        return b"[%b]" % b"".join(map(_as_bytes, sorted(value.items()) if isinstance(value, dict) else value))
    if isinstance(value, str):
        return b'"%b\0' % value.encode(errors="surrogatepass")
    return b"n" if value is None else b"#" + struct.pack("<d", value + 0.0)


def _field(fields: dict[str, Any], name: str, *types: type, items: set[type] | None = None) -> Any:
    """A value of one of these `types`. `items` has the types that a list may hold."""
    if name not in fields:
        raise ValueError(f"it has no {name!r}")
    _expect(type(value := fields[name]) in types, name)
    _expect(items is None or set(map(type, value or ())) <= items, name)
    return value


def _rising(fields: dict[str, Any], name: str, start: int, stop: int) -> list[int]:
    values: list[int] = _field(fields, name, list, items={int})
    _expect(bool(values) and values == sorted(set(values)) and start <= values[0] <= values[-1] < stop, name)
    return values


def _numbers(fields: dict[str, Any], name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    given = _field(fields, name, list, int, float)
    try:
        values = np.array(given)
    except ValueError:
        raise ValueError(f"the rows of {name!r} differ in length") from None
    _expect(values.dtype.kind in "iuf" and bool(np.isfinite(values).all()), name)
    if values.shape != shape:
        raise ValueError(f"{name!r} has shape {values.shape}, where the other fields call for {shape}")
    return values.astype(np.float64, copy=False)


def _expect(valid: bool, name: str) -> None:
    if not valid:
        raise ValueError(f"{name!r} has an impossible value")
