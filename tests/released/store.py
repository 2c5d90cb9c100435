"""Stores the fixtures of a release. Run it once, on that release: python -m tests.released.store NAME."""

import json
import pickle
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import optkit
from optkit.sklearn import LinearClassifier, LinearRegressor
from tests.released import interface, programs


def stored():
    for name, (arguments, early) in programs.calls().items():
        stopped, whole = optkit.minimize(**arguments, options=early), optkit.minimize(**arguments)
        product = stopped.hess_inv @ stopped.jac.ravel() if "hess_inv" in stopped else None
        facts = {"nit": stopped.nit, "nfev": stopped.nfev, "product": product, "final": whole.fun}
        yield f"results/{name}", (stopped, facts)
    yield "converged", optkit.minimize(programs.rosen, [-1.2, 1.0])
    yield "optimizers", programs.optimizers()
    X, y = programs.data()
    for name, estimator, target in [
        ("classifier", LinearClassifier(), (X[:, 0] > 1) + (y > 0).astype(int)),
        ("composed-classifier", LinearClassifier(method=programs.optimizers()["composed"]), y),
        ("regressor", LinearRegressor(loss=optkit.losses.Squared()), X[:, 0] + y),
    ]:
        yield f"estimators/{name}", (estimator.fit(X, target), target, estimator.predict(X))


if __name__ == "__main__":
    with ZipFile(Path(__file__).with_name(f"{sys.argv[1]}.zip"), "x", ZIP_DEFLATED) as archive:
        archive.writestr(
            "interface.json", json.dumps({"names": interface.names(), "flags": interface.flags()})
        )
        for name, value in stored():
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
