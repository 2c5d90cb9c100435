import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optkit
from optkit._cli import train
from optkit.io import read_libsvm
from tests.shared_data import FOLDER, needs_data


def test_the_default_is_the_logistic_optimum_at_l2_of_1e_4(cli):
    summary = cli("train two.svm -o m --test two.svm --json").json
    result = optkit.minimize(optkit.LinearObjective(*read_libsvm("two.svm"), "logistic", 1e-4))
    assert summary["objective"] == pytest.approx(result.fun)
    assert summary["converged"]
    assert summary["test"] == summary["train"]
    assert_allclose(optkit.load_model("m").weights[0], result.x[:-1])


def test_the_summary_gives_the_figures_and_a_pipe_gets_no_bar(cli):
    ended = cli("train three.csv -o m")
    assert "target 'colour', 3 classes (blau, grün, rot)" in ended.out
    assert re.search(r"objective +\d.*passes +\d.*time +\d.*accuracy \d.*AUC \d", ended.out, re.DOTALL)
    assert not ended.err


def test_a_terminal_gets_a_progress_bar_unless_quiet(cli, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "%|" in cli("train three.csv -o m").err
    assert cli("train three.csv -o m --quiet") == (0, "", "")


def test_many_distinct_whole_targets_are_regression_and_the_user_is_told(cli):
    ended = cli("train counts.svm -o m --json")
    assert (ended.json["loss"], ended.json["labels"]) == ("squared", None)
    assert ended.json["train"]["rmse"] < 0.35
    assert "regression" in ended.err
    assert not cli("train counts.svm -o m --loss squared").err


@pytest.mark.parametrize("scale", ["standard", "minmax", "maxabs"])
def test_a_scaled_model_is_the_same_from_a_table_and_a_sparse_file(cli, scale):
    X, y = read_libsvm("two.svm")
    np.savetxt("two.csv", np.column_stack([y, X.toarray()]), delimiter=",")
    sparse = cli(f"train two.svm -o sparse --scale {scale} --l2 0.1 --json").json
    dense = cli(f"train two.csv -o dense --scale {scale} --l2 0.1 --target 0 --json").json
    assert dense["objective"] == pytest.approx(sparse["objective"])
    assert dense["objective"] != pytest.approx(cli("train two.svm -o m --l2 0.1 --json").json["objective"])
    scores = [optkit.load_model(name).decision_function(X) for name in ("sparse", "dense")]
    assert_allclose(*scores, atol=1e-6)
    loss = np.logaddexp(0, -y * scores[0]).mean()
    assert 0.5 * sparse["objective"] < loss < sparse["objective"]


def test_a_huge_index_costs_no_vector_of_that_length(cli):
    Path("wide.svm").write_text("1 5:1 50000000:2\n0 7:1\n1 50000000:1\n0 7:2 5:1\n")
    tracemalloc.start()
    summary = cli("train wide.svm -o m --scale standard --test wide.svm --json").json
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert summary["test"]["accuracy"] == 1
    assert peak < 2 * summary["features"]
    assert Path("m").stat().st_size < 1000


def test_the_seed_decides_a_stochastic_run(cli):
    command = "train two.svm -o m --method SGD --scale standard --step-size 0.01 --max-iter 2 --json --seed"
    first, again, other = (cli(command, seed).json["objective"] for seed in (1, 1, 2))
    assert first == again != other


def test_a_fit_that_is_cut_short_is_saved_with_a_warning(cli):
    ended = cli("train two.svm -o m --max-iter 1 --json")
    assert not ended.json["converged"]
    assert "warning: the fit did not converge" in ended.err
    assert optkit.load_model("m").weights.any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.svm -o m", "absent.svm: No such file"),
        ("two.svm", "required: -o"),
        ("two.svm -o m --l2 -1", "--l2: expected a number"),
        ("two.svm -o m --method cgrv", "Did you mean 'cgvr'"),
        ("two.svm -o m --backend abacus", "abacus"),
        ("two.svm -o m --test absent.svm", "absent.svm"),
        ("three.csv -o m --target color", "no column 'color'"),
        ("three.csv -o m --target a --columns b,c --loss hinge", "give --loss squared"),
        ("three.csv -o m --ignore colour", "not among the features"),
        ("three.csv -o m --ignore a --numeric a", "cannot be both"),
        ("three.csv -o m --ignore a,b,c", "every column but the target is left out"),
        ("three.csv -o m --target a --numeric colour", "is not a number, and nor is any"),
        ("two.svm -o m --ignore 1", "LIBSVM"),
        ("two.svm -o m --step-size 1", "does not apply to cgvr"),
        ("two.svm -o m --l1 0.1 --method cgvr", "prox-newton"),
        ("two.svm -o m --l1 0.1 --loss hinge", "--loss squared_hinge"),
        ("two.svm -o absent/m", "folder does not exist"),
        ("two.svm -o .", "is a folder"),
        ("two.svm -o ./two.svm", "would overwrite"),
        ("two.svm -o counts.svm --test counts.svm", "would overwrite"),
    ],
)
def test_a_mistake_is_one_line_before_any_fitting_and_changes_no_file(cli, monkeypatch, arguments, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(train, "fit", lambda *_, **__: pytest.fail("the fit began"))
    assert message in cli(f"train {arguments}").error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_advice_about_a_file_names_the_option(cli):
    Path("doubtful.csv").write_text("a;y\n1.234;0\n2.345;1\n")
    assert "set --decimal" in cli("train doubtful.csv -o m").error
    assert cli("train doubtful.csv -o m --decimal .").status == 0


def test_a_default_target_that_looks_wrong_is_pointed_out(cli):
    Path("first.csv").write_text("Label,a,b\n0,1,0\n1,2,1\n1,3,0\n0,4,1\n")
    assert "give --target if you meant 'Label'" in cli("train first.csv -o m").err
    assert not cli("train first.csv -o m --target label").err


def test_ctrl_c_keeps_the_earlier_model(cli, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    Path("m").write_text("earlier")
    monkeypatch.setattr(optkit.losses.Logistic, "derivative", interrupt)
    ended = cli("train three.csv -o m")
    assert (ended.status, ended.error) == (130, "optkit: error: interrupted")
    assert Path("m").read_text() == "earlier"


def test_small_libsvm_files_need_no_extra_and_no_compiler_and_tables_name_theirs(cli):
    script = """
import sys
sys.modules.update(sklearn=None, pyarrow=None, pandas=None, numba=None)
from optkit._cli import main
commands = "train two.svm -qo m", "predict m two.svm -qo p", "train three.csv -o m"
print([main(command.split()) for command in commands])
"""
    environment = {"PYTHONPATH": str(Path(optkit.__file__).parents[1])}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert run.stdout.strip() == "[0, 0, 1]"
    assert re.fullmatch(r"optkit: error: .*pip install .*\[csv\].*\n", run.stderr)


@needs_data
def test_a9a_reaches_the_known_accuracy_and_auc(cli):
    assert cli("train -o m", FOLDER / "a9a.bz2").status == 0
    summary = cli("predict m -o p --json", FOLDER / "a9a.t.bz2").json
    assert (round(summary["accuracy"], 3), round(summary["auc"], 3)) == (0.850, 0.902)
