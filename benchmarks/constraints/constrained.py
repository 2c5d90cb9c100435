"""Constrained CUTEst problems with exact derivatives: "auglag" against SciPy's SLSQP and trust-constr.

    python -m benchmarks constrained {hs,others} [--only NAME ...] [--record FILE]

A problem is solved if no constraint is violated by more than 1e-6, and the value is within 1e-5, relative to
max(1, |f|), of the lowest that any solver found at such a point. A success is false if the point is not
feasible, or if it is neither solved nor a KKT point.
"""

import csv
import json
import warnings
from importlib.resources import files

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, lsq_linear

import optkit
from benchmarks.common import s2mpj, sif

SLOW = {f"HS{number}" for number in (67, 70, 85, 88, 89, 90, 91, 92, 105)}
FEASIBLE, CLOSE, STATIONARY = 1e-6, 1e-5, 1e-4
OTHERS, MOST_VARIABLES, MOST_CONSTRAINTS = 60, 20, 20


def names(group):
    """Hock and Schittkowski's, or evenly spaced ones among the small others that have an objective."""
    table = (files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv").read_text().splitlines()
    rows = {row["problem_name"]: row for row in csv.DictReader(table) if row["ptype"] in "ln"}
    if group == "hs":
        return [name for name in rows if name[:2] == "HS" and name[2:].isdigit() and name not in SLOW]
    small = [
        name
        for name, row in rows.items()
        if name[:2] != "HS"
        and row["isfeasibility"] == "0"
        and int(row["dim"]) <= MOST_VARIABLES
        and int(row["mcon"]) <= MOST_CONSTRAINTS
    ]
    return [small[k * len(small) // OTHERS] for k in range(OTHERS)]


def call_for(p):
    fun, jac, nonlinear = sif.functions(p.name)
    constraints = [
        *[LinearConstraint(p.aub, -np.inf, p.bub) for _ in p.bub[:1]],
        *[LinearConstraint(p.aeq, p.beq, p.beq) for _ in p.beq[:1]],
        *([NonlinearConstraint(*nonlinear)] if nonlinear else []),
    ]
    bounds = Bounds(p.xl, p.xu) if p.mb else None
    return {
        "fun": fun,
        "x0": np.clip(p.x0, p.xl, p.xu),
        "jac": jac,
        "bounds": bounds,
        "constraints": constraints,
    }


def kkt_error(p, x):
    """The least residual of ∇f + Σ λ·∇c over the nearly active constraints, relative to max(1, ‖∇f‖)."""
    eye, gradient = np.eye(p.n), p.grad(x)
    rows = np.vstack([p.aub, p.jcub(x).reshape(-1, p.n), eye, -eye])
    values = np.concatenate([p.aub @ x - p.bub, p.cub(x), x - p.xu, p.xl - x])
    equal = np.vstack([p.aeq, p.jceq(x).reshape(-1, p.n)])
    normals = np.vstack([rows[values >= -10 * FEASIBLE], equal, -equal, 0 * gradient])
    fit = lsq_linear(normals.T, -gradient, (0, np.inf), "bvls")
    return float(np.abs(fit.fun).max() / max(1, np.abs(gradient).max()))


def outcome(problem, result):
    x = result.x
    feasible = bool(np.isfinite(x).all() and problem.maxcv(x) <= FEASIBLE)
    return {
        "value": problem.fun(x) if feasible else np.inf,
        "kkt": kkt_error(problem, x) if feasible else np.inf,
        "success": bool(result.success),
        "gradients": int(result.get("njev", 0)),
    }


SOLVERS = {
    "auglag": lambda call: optkit.minimize(**call, method="auglag", options={"maxfun": 3 * s2mpj.BUDGET}),
    "SLSQP": lambda call: scipy.optimize.minimize(
        **call, method="SLSQP", options={"maxiter": s2mpj.BUDGET, "ftol": 1e-9}
    ),
    "trust-constr": lambda call: scipy.optimize.minimize(
        **call, method="trust-constr", options={"maxiter": s2mpj.BUDGET}
    ),
}


def report(rows, solver):
    def solved(row):
        least = min(each["value"] for each in row.values())
        return row[solver]["value"] <= least + CLOSE * max(1, abs(least)) < np.inf

    missed = {name: row[solver] for name, row in rows.items() if not solved(row)}
    false = [name for name, own in missed.items() if own["success"] and not own["kkt"] <= STATIONARY]
    median = np.median([row[solver]["gradients"] for name, row in rows.items() if name not in missed])
    print(f"{solver} solves {len(rows) - len(missed)} of {len(rows)}, in a median of {median:g} gradients")
    print("    at another KKT point:", *(name for name, own in missed.items() if own["kkt"] <= STATIONARY))
    print("    unsolved:", *(name for name, own in missed.items() if not own["kkt"] <= STATIONARY))
    print("    false successes:", *false)
    print(
        "    solved, but reported as failures:",
        *(name for name, row in rows.items() if name not in missed and not row[solver]["success"]),
    )


def main():
    parser = s2mpj.parser(__doc__)
    parser.add_argument("group", choices=["hs", "others"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    record, chosen = arguments.record, arguments.only or names(arguments.group)
    rows = json.loads(record.read_text()) if record and record.exists() else {}
    labels = [label for label in SOLVERS if arguments.group == "others" or label != "trust-constr"]
    for name in chosen:
        row, problem = rows.setdefault(name, {}), s2mpj_load(name)
        for label in sorted({*labels} - row.keys()):
            try:
                row[label] = outcome(problem, SOLVERS[label](call_for(problem)))
            except (
                ValueError,
                np.linalg.LinAlgError,
            ):  # trust-constr refuses more equalities than variables.
                row[label] = {"value": np.inf, "kkt": np.inf, "success": False, "gradients": 0}
            if record:
                record.write_text(json.dumps(rows))
    for label in labels:
        report({name: rows[name] for name in chosen}, label)


if __name__ == "__main__":
    main()
