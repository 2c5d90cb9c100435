"""What was written against a release still runs, and what was stored with it still opens."""

import json
import pickle
from functools import cache
from pathlib import Path
from zipfile import ZipFile

import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from tests.released import interface, programs, programs_c789395

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")

RELEASES = sorted(path.stem for path in Path(__file__).parent.glob("*.zip"))
each_release = pytest.mark.parametrize("release", RELEASES)
calls = cache(programs_c789395.calls)


def archive_of(release):
    return ZipFile(Path(__file__).with_name(f"{release}.zip"))


def read(release, name):
    with archive_of(release) as archive:
        return (json.loads if name.endswith(".json") else pickle.loads)(archive.read(name))


def extracted(release, name, folder):
    with archive_of(release) as archive:
        return archive.extract(name, folder)


def each_stored(folder, suffix=".pickle"):
    found = []
    for release in RELEASES:
        with archive_of(release) as archive:
            paths = map(Path, archive.namelist())
            found += [(release, path.stem) for path in paths if path.match(f"{folder}/*{suffix}")]
    return pytest.mark.parametrize(("release", "name"), found)


def assert_takes_the_same_calls(name, old, new):
    by_position = [each[:2] for each in old if each[1].startswith("POSITIONAL")]
    assert [each[:2] for each in new[: len(by_position)]] == by_position, name
    assert {each[0] for each in old} <= {each[0] for each in new}, name
    required = [
        {each[0] for each in arguments if each[2] and "VAR" not in each[1]} for arguments in (new, old)
    ]
    assert required[0] <= required[1], name


@each_release
def test_every_name_keeps_its_arguments_and_every_tuple_its_fields(release):
    now = interface.names()
    for name, old in read(release, "interface.json")["names"].items():
        assert now[name].get("fields") == old.get("fields"), name
        if "arguments" in old and not now[name].get("inherited"):
            assert_takes_the_same_calls(name, old["arguments"], now[name]["arguments"])


@each_release
def test_every_command_keeps_its_flags(release):
    now = interface.flags()
    for command, flags in read(release, "interface.json")["flags"].items():
        for flag, choices in flags.items():
            assert not now[command][flag] or set(choices) <= set(now[command][flag]), (command, flag)


@each_stored("results")
def test_a_stopped_result_opens_and_resumes_to_the_optimum(release, name):
    stopped, facts = read(release, f"results/{name}.pickle")
    assert (stopped.nit, stopped.nfev) == (facts["nit"], facts["nfev"])
    if facts["product"] is not None:
        assert_allclose(stopped.hess_inv @ stopped.jac.ravel(), facts["product"], rtol=1e-9)
    state = pickle.loads(pickle.dumps(stopped)).state
    resumed = optkit.minimize(**calls()[name][0], options={"state": state})
    assert_array_equal(resumed.history.fun[: len(stopped.history)], stopped.history.fun)
    assert resumed.nfev > stopped.nfev or stopped.success
    # These two end at their limit on iterations, as near to the optimum as their noise allows.
    converges = name not in ("sgd", "cgvr-paper")
    assert resumed.success or not converges
    assert resumed.fun <= facts["final"] * (
        1 + (1e-2 if not converges else 1e-4 if name in ("hinge", "dual") else 1e-6)
    )


@each_stored("checkpoints", ".ckpt")
def test_a_checkpoint_takes_the_next_step_that_its_release_took(release, name, tmp_path):
    """It would take another if the pieces had lost their states."""
    stopped, facts = read(release, f"results/{name}.pickle")
    options = {
        "checkpoint": extracted(release, f"checkpoints/{name}.ckpt", tmp_path),
        "maxiter": stopped.nit + 1,
    }
    values = optkit.minimize(**calls()[name][0], options=options).history.fun
    assert len(values) > len(stopped.history) or stopped.success
    assert_allclose(values, facts["values"][: len(values)], rtol=1e-9)


@each_stored("phases", ".ckpt")
def test_a_checkpoint_from_any_phase_of_a_run_with_no_gradient_ends_as_the_run_did(release, name, tmp_path):
    whole, path = read(release, "converged.pickle"), extracted(release, f"phases/{name}.ckpt", tmp_path)
    resumed = optkit.minimize(programs.rosen, [-1.2, 1.0], options={"checkpoint": path})
    assert resumed.success
    assert_allclose(resumed.x, whole.x, atol=1e-6)
    assert resumed.nfev <= whole.nfev + 15


@each_stored("models", ".model")
def test_a_model_file_gives_the_same_scores(release, name, tmp_path):
    model = optkit.load_model(extracted(release, f"models/{name}.model", tmp_path))
    scores = model.decision_function(extracted(release, "table.csv", tmp_path))
    assert_allclose(scores, read(release, f"models/{name}.json"), rtol=1e-12)


REFERENCES = read("c789395", "runs.json")


@pytest.mark.parametrize("name", [name for name, run in REFERENCES.items() if run["calls"] < 2000])
def test_a_named_method_ends_where_its_reference_run_did_at_no_higher_cost(name):
    result = optkit.minimize(**dict(programs_c789395.reference_calls())[name])
    assert result.success
    # These objectives are not declared convex, so a check takes the place of the proximal Newton gap.
    # That gap ended the reference runs up to 4e-4 from the optimum.
    checks, distance = (0.5, 4e-4) if name.startswith("prox-newton") else (0.0, 1e-4)
    assert_allclose(result.x, REFERENCES[name]["x"], atol=distance)
    assert result.nfev <= (1.1 + checks) * REFERENCES[name]["calls"] + 3  # Rounding differs between machines.


@each_release
def test_a_converged_result_stays_converged(release):
    result = read(release, "converged.pickle")
    resumed = optkit.minimize(programs.rosen, options={"state": result.state})
    assert result.success
    assert resumed.success
    assert_allclose(resumed.x, result.x, atol=1e-6)


@each_release
def test_optimizers_open_with_their_settings_and_run(release):
    written = programs_c789395.optimizers()
    for name, optimizer in read(release, "optimizers.pickle").items():
        if name not in programs_c789395.METHODS:
            assert str(optimizer) == str(written[name].replace(restarts=True))
        assert optimizer.minimize(programs.linear(), maxiter=8).fun < 0.68, name


@each_stored("estimators")
def test_a_fitted_estimator_predicts_the_same_and_fits_again(release, name):
    estimator, target, predictions = read(release, f"estimators/{name}.pickle")
    X, coefficients = programs.data()[0], estimator.coef_
    assert_allclose(estimator.predict(X), predictions, rtol=1e-12)
    if getattr(estimator, "penalty", None) == "deprecated" and sklearn.__version__[:3] in ("1.6", "1.7"):
        pytest.skip("a newer scikit-learn gave this estimator an argument that the installed one refuses")
    assert_allclose(estimator.fit(X, target).coef_, coefficients, atol=5e-3)
