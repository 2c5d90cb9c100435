"""Stores the fixtures of a release. Run it once, on that release: python -m tests.released.store NAME.

It runs the programs in programs_NAME.py.
"""

import json
import pickle
import sys
from contextlib import chdir
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

import optkit
from optkit._cli import main
from optkit.sklearn import LinearClassifier, LinearRegressor
from tests.released import interface
from tests.released.programs import data, rosen

# A run with no gradient is saved after each of these numbers of calls, which fall in all of its phases.
BUDGETS = (20, 80, 100, 110, 120, 130, 140, 150)


def pickles(programs):
    for name, (arguments, early) in programs.calls().items():
        stopped, whole = optkit.minimize(**arguments, options=early), optkit.minimize(**arguments)
        usable = "hess_inv" in stopped and name != "structure"
        product = stopped.hess_inv @ stopped.jac.ravel() if usable else None
        facts = {"nit": stopped.nit, "nfev": stopped.nfev, "product": product, "final": whole.fun}
        yield f"results/{name}", (stopped, facts | {"values": whole.history.fun.tolist()})
    yield "converged", optkit.minimize(rosen, [-1.2, 1.0])
    yield "optimizers", programs.optimizers()
    X, y = data()
    estimators = programs.estimators() | {
        "classifier": (LinearClassifier(), (X[:, 0] > 1) + (y > 0).astype(int)),
        "composed-classifier": (LinearClassifier(method=programs.optimizers()["composed"]), y),
        "regressor": (LinearRegressor(loss=optkit.losses.Squared()), X[:, 0] + y),
    }
    for name, (estimator, target) in estimators.items():
        yield f"estimators/{name}", (estimator.fit(X, target), target, estimator.predict(X))


def files(programs):
    """Write checkpoints, model files and reference runs to the current folder."""
    for folder in ("checkpoints", "phases", "models"):
        Path(folder).mkdir()
    for name, (arguments, early) in programs.calls().items():
        optkit.minimize(**arguments, options=early | {"checkpoint": f"checkpoints/{name}.ckpt"})
    for calls in BUDGETS:
        optkit.minimize(rosen, [-1.2, 1.0], options={"maxfun": calls, "checkpoint": f"phases/{calls}.ckpt"})
    Path("table.csv").write_text(programs.TABLE, encoding="utf-8")
    for target in ("kind", "colour"):
        main(["train", "table.csv", "--target", target, "-o", f"models/{target}.model"])
        scores = optkit.load_model(f"models/{target}.model").decision_function("table.csv")
        Path(f"models/{target}.json").write_text(json.dumps(scores.tolist()))
    runs = {name: optkit.minimize(**arguments) for name, arguments in programs.reference_calls()}
    facts = {
        name: {"x": run.x.tolist(), "calls": run.nfev, "reason": run.reason} for name, run in runs.items()
    }
    Path("runs.json").write_text(json.dumps(facts, indent=1))


if __name__ == "__main__":
    programs = import_module(f"tests.released.programs_{sys.argv[1]}")
    with ZipFile(Path(__file__).with_name(f"{sys.argv[1]}.zip"), "x", ZIP_DEFLATED) as archive:
        archive.writestr(
            "interface.json", json.dumps({"names": interface.names(), "flags": interface.flags()})
        )
        for name, value in pickles(programs):
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
        with TemporaryDirectory() as folder, chdir(folder):
            files(programs)
            for path in sorted(Path().rglob("*.*")):
                archive.write(path)
