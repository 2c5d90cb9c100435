import os
import shutil
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from studies import data, lab, peer
from studies.__main__ import STEPS, UNFINISHED, main
from studies.contenders import Contender, train
from studies.ledger import Ledger

HAS_LIBLINEAR = find_spec("liblinear") is not None and hasattr(os, "fork")
needs_liblinear = pytest.mark.skipif(
    not HAS_LIBLINEAR, reason="needs fork, and LIBLINEAR from the bench extra"
)
# LIBLINEAR joins in on the squared hinge only.
QUICK = ["--quick", "--sets", "a9a", "--losses", "squared_hinge" if HAS_LIBLINEAR else "logistic"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    assert main([*QUICK, "-o", str(folder)]) == 0
    return folder


def test_quick_mode_makes_every_table_and_figure_and_labels_its_data(folder):
    report = (folder / "report.md").read_text(encoding="utf-8")
    for study in set(STEPS) - {"report"}:
        assert set(pd.read_csv(folder / f"{study}.csv").data) == {"a9a (tiny, generated)"}
    figures = [path.name for path in folder.glob("*.png")]
    assert len(figures) == 5 + HAS_LIBLINEAR
    assert all(f"({name})" in report for name in figures)


def test_only_the_default_cgvr_reaches_the_optimum_and_a_good_step_beats_the_papers(folder):
    gaps = pd.read_csv(folder / "convergence.csv").set_index("method").gap
    assert gaps["cgvr"] < 1e-3 < gaps["cgvr-paper"]
    assert all(
        gaps[f"{name}, good step"] < gaps[f"{name}, paper's rates"] for name in ("svrg", "slbfgs", "sgd")
    )


@needs_liblinear
def test_liblinear_solves_the_same_objective_and_scores_alike(folder):
    assert (
        pd.read_csv(folder / "peer-time.csv").set_index("method").gap["LIBLINEAR -s 1, same objective"] < 0.01
    )
    scores = pd.read_csv(folder / "peer-auc.csv").groupby("method").auc.mean()
    assert scores["LIBLINEAR -s 2, same objective"] == pytest.approx(scores["cgvr"], abs=0.01)
    assert scores["cgvr"] > 0.6


@needs_liblinear
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_liblinear_is_stopped_when_patience_runs_out():
    problem = peer.convert(data.quick("a9a").whole)
    assert peer.Liblinear(peer.DUAL, papers_c=True).train_within(1e-6, problem, 1e-6) is None


def test_finished_work_is_not_done_again(folder, tmp_path, monkeypatch):
    shutil.copy(folder / "runs.jsonl", tmp_path)
    monkeypatch.setattr(lab, "train", None)
    assert main([*QUICK, "-o", str(tmp_path), "--only", *STEPS[:-1]]) == 0


def test_a_study_run_in_pieces_and_killed_midway_gives_the_same_rows(folder, tmp_path):
    command = [*QUICK, "-o", str(tmp_path), "--only", "convergence"]
    for _ in range(4):
        assert main([*command, "--seconds", "1e-9"]) == UNFINISHED
    ledger = tmp_path / "runs.jsonl"
    ledger.write_text(ledger.read_text()[:-9])
    assert main(command) == 0
    assert Ledger(ledger).rows("convergence") == Ledger(folder / "runs.jsonl").rows("convergence")


def test_quick_runs_are_not_mixed_with_real_ones(folder, tmp_path, capsys):
    (tmp_path / "a9a").touch()
    assert main([str(tmp_path), "-o", str(folder), "--sets", "a9a"]) == 1
    assert "other settings" in capsys.readouterr().err


def test_a_missing_set_shows_before_any_run(tmp_path, capsys):
    (tmp_path / "a9a").touch()
    assert main([str(tmp_path), "-o", str(tmp_path / "out")]) == 1
    assert "no file for w8a" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_subset_is_labelled_and_gives_way_to_the_whole_set(tmp_path):
    (tmp_path / "HIGGS_3").write_text("0 1:2 2:5\n1 1:4\n1 1:3 2:10\n")
    subset = data.find(tmp_path, "HIGGS")
    assert subset.label == "HIGGS (subset)"
    assert subset.whole.X.tolist() == [[-1, 0], [1, -1], [0, 1]]
    assert subset.whole.y.tolist() == [-1, 1, 1]
    (tmp_path / "HIGGS.xz").touch()
    assert data.find(tmp_path, "HIGGS").label == "HIGGS"


def test_a_split_deals_every_row_once_in_the_papers_shares():
    source = data.Data("numbered", lambda: (np.arange(150.0)[:, None], np.arange(150) % 2))
    parts = source.split(0)
    assert [len(part.y) for part in parts] == [70, 30, 50]
    assert len(np.unique(np.vstack([part.X for part in parts]))) == 150
    assert not np.array_equal(parts[0].X, source.split(1)[0].X)


def test_the_last_iterate_is_scored_and_not_the_best():
    run = train(Contender("sgd", 10.0), data.quick("a9a").whole, "squared", 1e-4, epochs=1, inner_steps=3)
    assert np.abs(run.result.x).max() <= 1 < np.abs(run.x).max()
