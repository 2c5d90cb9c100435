"""The option `checkpoint`, and what a saved state holds."""

import io
import json
import pickle
import pickletools
import shutil
import subprocess
import sys
from collections import Counter, deque
from dataclasses import dataclass
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import optkit
from optkit import minimize
from optkit._run.saving import file as state_file
from optkit._run.saving import plain
from optkit.protocols import Direction
from tests.released import programs
from tests.smooth_problems import START, rosen, rosen_der

CALLS = programs.calls()


def assert_same_bits(resumed, whole):
    assert (resumed.status, resumed.nit, resumed.nfev) == (whole.status, whole.nit, whole.nfev)
    assert_array_equal(resumed.history.fun, whole.history.fun)
    assert_array_equal(resumed.x, whole.x)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


@pytest.mark.parametrize("name", CALLS)
def test_a_run_resumes_to_the_same_bits_from_the_file_of_any_step(name, path, monkeypatch):
    arguments, limit, files, steps = CALLS[name][0], {"maxiter": 4}, [], iter(range(10**6))

    def write_and_keep(file, data):
        if next(steps) in (0, 2, 7, 60):
            file.write(data())
            files.append(path.read_bytes())

    with monkeypatch.context() as patch:
        patch.setattr(state_file.StateFile, "write_if_due", write_and_keep)
        whole = minimize(**arguments, options=limit | {"checkpoint": path})
    assert_same_bits(whole, minimize(**arguments, options=limit))
    assert files
    for contents in files:
        path.write_bytes(contents)
        assert_same_bits(minimize(**arguments, options=limit | {"checkpoint": path}), whole)


@pytest.mark.parametrize("moment", ["evaluating", "writing"])
def test_a_killed_process_resumes_to_the_same_bits(path, moment):
    program = f"""
import os, optkit
from optkit._run.saving import file as state_file
from tests.smooth_problems import START, rosen
state_file.WORK_PER_SAVE, calls = 0, iter(range(10**6))
def dying(function, at):
    return lambda *arguments: os._exit(9) if next(calls) == at else function(*arguments)
if {moment == "writing"}:
    os.fsync = dying(os.fsync, 5)
else:
    rosen = dying(rosen, 40)
optkit.minimize(rosen, START, options={{"checkpoint": {str(path)!r}}})
"""
    assert subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2]).returncode == 9
    seen = []
    resumed = minimize(rosen, START, callback=seen.append, options={"checkpoint": path})
    assert_same_bits(resumed, minimize(rosen, START))
    assert 0 < len(seen) < resumed.nit
    assert list(path.parent.iterdir()) == [path]


def test_a_finished_run_is_not_run_again_and_a_raised_limit_goes_on(path):
    minimize(rosen, START, options={"checkpoint": path, "maxiter": 5})
    assert minimize(rosen, START, options={"checkpoint": path, "maxiter": 8}).nit == 8
    whole = minimize(rosen, START, options={"checkpoint": path})
    again = minimize(rosen, START, callback=pytest.fail, options={"checkpoint": path})
    assert again.success
    assert_array_equal(again.x, whole.x)


def test_a_disk_that_fills_up_costs_neither_the_result_nor_the_last_file(path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    def fill(_):
        monkeypatch.setattr("os.fsync", full)

    with pytest.warns(UserWarning, match="could not be updated: no space left"):
        result = minimize(rosen, START, callback=fill, options={"checkpoint": path})
    assert list(path.parent.iterdir()) == [path]
    with pytest.raises(OSError, match="no space left"):
        minimize(rosen, START, options={"checkpoint": path})
    monkeypatch.undo()
    assert_same_bits(minimize(rosen, START, options={"checkpoint": path}), result)


def rewritten(contents, **changes):
    buffer = io.BytesIO()
    with ZipFile(io.BytesIO(contents)) as old, ZipFile(buffer, "w") as new:
        for name in old.namelist():
            text = old.read(name)
            new.writestr(name, json.dumps(json.loads(text) | changes) if name.endswith("json") else text)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("spoil", "changes", "text"),
    [
        (lambda good: b"", {}, "damaged"),
        (lambda good: good[: len(good) // 2], {}, "damaged"),
        (lambda good: good[:200] + bytes([good[200] ^ 1]) + good[201:], {}, "damaged"),
        (lambda good: pickle.dumps({"format": 2}), {}, "not an optkit checkpoint"),
        (lambda good: rewritten(good, format=99), {}, "newer optkit"),
        (lambda good: rewritten(good, counts=None), {}, "damaged"),
        (bytes, {"method": "CG"}, "another method"),
        (bytes, {"x0": np.zeros(3)}, "other variables"),
        (bytes, {"bounds": [(-5, 5)] * 2}, "other bounds"),
        (bytes, {"fun": lambda x: rosen(x - 1)}, "another objective"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_as_it_is(path, spoil, changes, text):
    call = {"fun": rosen, "x0": START, "method": "L-BFGS-B", "options": {"checkpoint": path, "maxiter": 3}}
    minimize(**call)
    path.write_bytes(contents := spoil(path.read_bytes()))
    with pytest.raises(ValueError, match=text):
        minimize(**call | changes)
    assert path.read_bytes() == contents


def cgvr_on(estimator):
    return {"method": optkit.methods.get("cgvr").replace(gradient=optkit.gradients.Smoothing(estimator))}


def sgd(step_size):
    return {"method": optkit.methods.get("sgd").replace(step_size=step_size)}


@pytest.mark.parametrize(
    ("first", "second", "text"),
    [
        (sgd(1e-4), sgd(0.1), "line_search.step_size was 0.0001 and is now 0.1"),
        (sgd(lambda t: 0.1 / (t + 1)), sgd(lambda t: 0.2 / (t + 1)), "step_size was <lambda>"),
        ({"method": "L-BFGS"}, {"method": "L-BFGS-B"}, "direction.memory was 10 and is now None"),
        (cgvr_on(optkit.gradients.SVRG()), cgvr_on(optkit.gradients.PlainSVRG()), "estimator was SVRG"),
    ],
)
def test_a_file_from_other_settings_is_refused_with_the_setting_that_changed(path, first, second, text):
    minimize(programs.linear(), **first, options={"checkpoint": path, "maxiter": 1})
    with pytest.raises(ValueError, match=text):
        minimize(programs.linear(), **second, options={"checkpoint": path, "maxiter": 1})
    assert (
        minimize(programs.linear(), **first, options={"checkpoint": path, "maxiter": 2, "gtol": 0}).nit == 2
    )


@pytest.mark.parametrize(("start", "seed"), [([0.0, 0.0], 0), (START, 1)])
def test_a_start_or_a_seed_that_a_file_overrides_is_warned_of(path, start, seed):
    minimize(rosen, START, options={"checkpoint": path, "maxiter": 2})
    with pytest.warns(UserWarning, match="another x0 or seed"):
        minimize(rosen, start, options={"checkpoint": path, "maxiter": 2, "seed": seed})


def test_a_checkpoint_of_format_2_resumes(path):
    shutil.copy(Path(__file__).with_name("format_2.ckpt"), path)
    result = minimize(programs.rosen, START, method="L-BFGS", options={"checkpoint": path})
    assert_same_bits(result, minimize(programs.rosen, START, method="L-BFGS"))


def standing_still(**options):
    """The stopping rule ends this run after 20 idle iterations, so where it ends shows the rule's memory."""
    return minimize(rosen, START, jac=rosen_der, method="gd", options={"step_size": 1e-30} | options)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_checkpoint_keeps_the_memory_of_the_stopping_rule(path, version):
    """Each file was written by `standing_still(maxiter=15)`."""
    shutil.copy(Path(__file__).with_name(f"idle_format_{version}.ckpt"), path)
    assert standing_still(checkpoint=path).nit == standing_still().nit == 20


@dataclass(slots=True)
class Totals:
    steps: np.int64
    recent: deque


class Diary:
    pass


class Remembering:
    def __init__(self, extra=None):
        self.extra = extra

    def direction(self, last, position):
        diary, steps, recent = Diary(), np.int64(0), deque(maxlen=2)
        if last:
            assert (type(last), type(last.totals), last.problem) == (Diary, Totals, position.problem)
            steps, recent = last.totals.steps + 1, deque(last.totals.recent, last.totals.recent.maxlen)
        recent.append(position.gradient)
        diary.totals, diary.problem, diary.extra = Totals(steps, recent), position.problem, self.extra
        return Direction(-position.gradient - sum(recent) / (5 + steps), diary)


def test_a_users_own_classes_come_back_from_a_checkpoint(path):
    optimizer = optkit.Optimizer(direction=Remembering({(1, "a"): {2.5}}))
    optimizer.minimize(rosen, START, maxiter=4, checkpoint=path)
    resumed = optimizer.minimize(rosen, START, maxiter=9, checkpoint=path)
    assert_same_bits(resumed, optimizer.minimize(rosen, START, maxiter=9))


def test_a_state_that_is_not_plain_is_refused_by_a_checkpoint_and_kept_by_a_pickle(path):
    optimizer = optkit.Optimizer(direction=Remembering(np.sin))
    with pytest.raises(TypeError, match="cannot hold the ufunc"):
        optimizer.minimize(rosen, START, checkpoint=path)
    assert list(path.parent.iterdir()) == []
    state = pickle.loads(pickle.dumps(optimizer.minimize(rosen, START, maxiter=4).state))
    resumed = optimizer.minimize(rosen, state=state, maxiter=5)
    assert_same_bits(resumed, optimizer.minimize(rosen, START, maxiter=9))


@pytest.mark.parametrize("name", ["cgvr", "slbfgs", "L-BFGS", "hinge", "wide", "bounds"])
def test_a_pickled_state_names_no_class_of_ours_but_state(name):
    arguments, early = CALLS[name]
    operations = pickletools.genops(pickle.dumps(minimize(**arguments, options=early).state, protocol=2))
    names = {argument for code, argument, _ in operations if code.name == "GLOBAL"}
    assert {name for name in names if "optkit" in name} == {"optkit State"}


def test_no_two_of_our_records_look_alike():
    records = {kind for base in (tuple, object) for kind in plain.Codec(())._records(base)}
    ours = [kind for kind in records if kind.__module__.startswith("optkit.")]
    assert [label for label, count in Counter(map(plain._label, ours)).items() if count > 1] == []


@pytest.mark.parametrize("jac", [True, False])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_state_on_another_objective_keeps_only_x(jac, offset):
    def solve(shift, **options):
        gradient = (lambda x: rosen_der(x - shift)) if jac else None
        return minimize(lambda x: offset + rosen(x - shift), START, jac=gradient, options=options)

    resumed = solve(0.5, state=solve(0.0).state)
    assert resumed.fun == offset + rosen(resumed.x - 0.5)
    np.testing.assert_allclose(resumed.x, 1.5, atol=0.05 if offset else 1e-4)


@pytest.mark.parametrize("other", [programs.linear(500), programs.linear(loss="squared_hinge")])
def test_a_state_on_other_data_reaches_that_optimum(other):
    resumed = minimize(other, options={"state": minimize(programs.linear()).state})
    assert resumed.fun == pytest.approx(minimize(other).fun, rel=1e-9)
