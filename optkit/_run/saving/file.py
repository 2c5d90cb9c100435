"""The file of the option `checkpoint`: a zip archive of a state's data as JSON, and its arrays as .npy."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from optkit._run.saving.state import FORMAT, State, data_of
from optkit._support.arrays import beside, is_array, to_host
from optkit._support.warning import warn
from optkit.protocols import Array

# Between saves, the run works for this many times as long as the last save took. More loses more in a crash.
WORK_PER_SAVE = 40.0

_INDEX = "optkit-checkpoint.json"


class StateFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}")
        self._path = Path(path).resolve()
        if not self._path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {self._path.parent} does not exist")
        self._due, self._written = 0.0, False

    def refusal(self, reason: str) -> ValueError:
        remedy = "It is left as it is: to start afresh, delete it or give another path."
        return ValueError(f"the checkpoint {self._path} {reason}. {remedy}")

    def read(self, model: Array) -> dict[str, Any] | None:
        """The saved data, or None if there is no file. Device arrays go to the device of `model`."""
        if not self._path.exists():
            return None

        def load(entry: dict[str, Any]) -> Any:
            if "npy" not in entry:
                return entry
            with archive.open(entry["npy"]) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
            return beside(array, model) if entry["device"] else array

        with self._path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as archive:
                    if archive.testzip():
                        raise ValueError("a checksum is wrong")
                    text = archive.read(_INDEX)
                    if json.loads(text)["format"] <= FORMAT:
                        return State._upgrade(json.loads(text, object_hook=load))
            except Exception as error:  # Damage to an archive shows as an error of almost any class.
                raise self.refusal(f"is damaged, or is not an optkit checkpoint ({error})") from error
        raise self.refusal("was written by a newer optkit, which is needed to resume it")

    def write_if_due(self, data: Callable[[], dict[str, Any]]) -> None:
        """Save the state if enough time has passed. The clock affects only this, never the run's steps."""
        began = perf_counter()
        if began >= self._due:
            self.write(data())
            self._due = began + (1 + WORK_PER_SAVE) * (perf_counter() - began)

    def write(self, data: dict[str, Any]) -> None:
        """Save `data`. A failure of the first write raises. A later one only warns, so the run goes on."""
        try:
            self._replace_file(data)
        except OSError as error:
            if not self._written:
                raise
            warn(f"the checkpoint {self._path} could not be updated: {error}")
        self._written = True

    def _replace_file(self, data: dict[str, Any]) -> None:
        """Replace the file atomically, so that a process killed at any moment leaves a complete file."""
        arrays: list[Array] = []

        def set_aside(value: Any) -> dict[str, Any]:
            if not is_array(value):
                raise _not_plain(value)
            arrays.append(to_host(value))
            return {"npy": f"{len(arrays)}.npy", "device": not isinstance(value, np.ndarray)}

        for kind, value, *_ in data["memory"]:
            if kind == "object":
                raise _not_plain(value)
        text = json.dumps(data, default=set_aside)
        draft = self._path.with_name(f"{self._path.name}.partial")
        try:
            with draft.open("wb") as file:
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(_INDEX, text)
                    for number, array in enumerate(arrays, 1):
                        with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)


def saved_data(state: object, checkpoint: Any) -> Any:
    """What a call would resume from, if anything. A file's arrays are on the host."""
    return data_of(state) if state is not None else checkpoint and StateFile(checkpoint).read(np.zeros(0))


def _not_plain(value: object) -> TypeError:
    return TypeError(
        f"a checkpoint cannot hold the {type(value).__name__} in a piece's state. Keep there only numbers, "
        "strings, arrays, what the problem returned, and tuples, lists, dicts or records of those."
    )
