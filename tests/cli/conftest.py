import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from optkit._cli import main


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def error(self):
        """The message of a command that failed as it should: with one line and nothing else."""
        assert self.status != 0
        assert not self.out
        [line] = self.err.splitlines()
        assert line.startswith("optkit: error: ")
        return line


@pytest.fixture
def _no_drawing(monkeypatch):
    """Drawing a figure takes longer than all else that a command does with small data."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("optkit._cli.comparison.Comparison.plot", lambda *_: b"")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds small data files."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 3)) * [1, 10, 0.1] + [0, 50, 0]
    signs = np.where(X[:, 0] + 0.5 * rng.normal(size=90) > 0, "+1", "-1")
    colours = np.array(["rot", "grün", "blau"])[((X - [0, 50, 0]) / [1, 10, 0.1]).argmax(axis=1)]
    rows = X.tolist()
    libsvm = (f"{sign} 1:{a} 2:{b} 3:{c}\n" for sign, (a, b, c) in zip(signs, rows, strict=True))
    Path("two.svm").write_text("".join(libsvm))
    table = (f"{a},{b},{c},{colour}\n" for colour, (a, b, c) in zip(colours, rows, strict=True))
    Path("three.csv").write_text("a,b,c,colour\n" + "".join(table), encoding="utf-8")
    Path("counts.svm").write_text("".join(f"{round(b)} 1:{a} 2:{b}\n" for a, b, _ in rows))

    def run(command, *more):
        try:
            status = main([*command.split(), *map(str, more)])
        except SystemExit as end:
            status = end.code
        return Ended(status, *capsys.readouterr())

    return run
