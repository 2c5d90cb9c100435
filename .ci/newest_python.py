"""Prints the path of the newest released Python 3 on this machine: on the PATH, or kept by pyenv or uv."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

QUESTION = "import ensurepip, sys; v = sys.version_info; print(*v[:3] if v.releaselevel == 'final' else ())"


def output_of(*command):
    """Nothing if the command fails, as a pyenv shim does for a version that is not selected."""
    try:
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout.strip()
    except (OSError, subprocess.SubprocessError):
        return ""


def candidates():
    folders = [Path(folder) for folder in os.get_exec_path()]
    pyenv = output_of("pyenv", "root") or os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv"
    folders += Path(pyenv).glob("versions/*/bin")
    if shutil.which("uv") and (uv := output_of("uv", "python", "dir")):
        folders += Path(uv).glob("*/bin")
    for folder in folders:
        for path in folder.glob("python3.*"):
            found = re.fullmatch(r"python3\.(\d+)", path.name)
            if found and int(found[1]) >= sys.version_info.minor:
                yield str(path)
    yield sys.executable


def version_of(python):
    return tuple(map(int, output_of(python, "-c", QUESTION).split()))


if __name__ == "__main__":
    print(max(candidates(), key=version_of))
