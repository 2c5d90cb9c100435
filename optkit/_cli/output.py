"""Writing a file without ever damaging an input, or the file that was there."""

import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from optkit._cli.messages import harmless


class Output:
    """A destination, checked when it is made so that a mistake shows before the work and not after."""

    def __init__(self, path: str, inputs: Iterable[str | None]) -> None:
        self._name, self.is_standard = path, path == "-"
        self.beside = sys.stderr if self.is_standard else sys.stdout  # Where a summary can go.
        if self.is_standard:
            return
        if os.path.isdir(path) or not os.path.basename(path):
            raise ValueError(f"the output {path!r} is a folder; give the name of a file")
        exists = os.path.exists(path)
        for source in inputs:
            if source and os.path.isfile(path) and os.path.exists(source) and os.path.samefile(path, source):
                raise ValueError(f"the output {path} would overwrite the input {source}; choose another name")
        if exists and not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: the file is read-only")
        # Renaming over a device, a pipe or the process's own output would cut off whatever reads it.
        self._is_stream = exists and (not os.path.isfile(path) or _is_standard_stream(path))
        self._target = Path(os.path.realpath(path))
        self._draft = self._target.with_name(f".optkit-{secrets.token_hex(6)}.tmp")
        if not self._is_stream:
            try:
                self._draft.touch(exist_ok=False)
                self._draft.unlink()
                self._target.exists()  # Raises if the name is too long.
            except OSError as error:
                raise self._failure(error) from error

    def write(self, contents: Iterable[str | bytes]) -> None:
        """Replace the file in one step, once all of it is on the disk."""
        try:
            if self.is_standard:
                sys.stdout.writelines(map(harmless if sys.stdout.isatty() else str, map(str, contents)))
                sys.stdout.flush()
            elif self._is_stream:
                with open(self._name, "ab") as stream:
                    stream.writelines(_encoded(contents, stream.isatty()))
            else:
                with _unwinding_on_signals():
                    self._replace(_encoded(contents))
        except BrokenPipeError:
            raise
        except OSError as error:
            raise self._failure(error) from error

    def _replace(self, pieces: Iterable[bytes]) -> None:
        # On Linux the draft gets its name only when complete, so that even a killed process leaves none.
        draft, unnamed = self._draft, None
        if sys.platform == "linux" and os.path.isdir("/proc/self/fd"):
            with suppress(OSError):  # Not every file system has such files.
                unnamed = os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
        try:
            with open(draft, "xb") if unnamed is None else open(unnamed, "wb") as file:
                if self._target.exists():
                    shutil.copymode(self._target, draft if unnamed is None else f"/proc/self/fd/{unnamed}")
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
                if unnamed is not None:
                    # Given a folder's descriptor, which an absolute path ignores, Python follows the link.
                    os.link(f"/proc/self/fd/{unnamed}", draft, src_dir_fd=unnamed)
            draft.replace(self._target)
        finally:
            draft.unlink(missing_ok=True)

    def _failure(self, error: OSError) -> OSError:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        return OSError(f"cannot write {self._name}: {cause}")


def outputs_in(folder: str, names: Iterable[str], inputs: Sequence[str | None]) -> dict[str, Output]:
    """A destination for each name, in a folder that is made if need be."""
    if not folder or (os.path.exists(folder) and not os.path.isdir(folder)):
        raise ValueError(f"the output {folder!r} is not a folder; give the name of one, or a new name")
    os.makedirs(folder, exist_ok=True)
    return {name: Output(os.path.join(folder, name), inputs) for name in names}


def _encoded(contents: Iterable[str | bytes], to_terminal: bool = False) -> Iterator[bytes]:
    for piece in contents:
        yield piece if isinstance(piece, bytes) else (harmless(piece) if to_terminal else piece).encode()


@contextmanager
def _unwinding_on_signals() -> Iterator[None]:
    """Let `kill` or a closed terminal end the process by an exception, so that it cleans up."""

    def leave(number: int, _: object) -> NoReturn:
        raise SystemExit(128 + number)

    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    fatal = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, leave)
        yield
    finally:
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


def _is_standard_stream(path: str) -> bool:
    return any(os.path.samestat(os.stat(path), os.fstat(descriptor)) for descriptor in (1, 2))
