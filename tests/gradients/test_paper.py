"""The paper's three algorithms against plain transcriptions of its pseudocode, on the same samples."""

import numpy as np
import pytest

import optkit
from optkit.directions import FletcherReeves, PolakRibierePlus
from tests.linear_problems import Reference, classification

X, Y = classification(400, 5)
W0 = np.random.default_rng(0).random(6)
ALL = np.arange(len(Y))
EPOCHS = 3


def on(rows):
    return Reference(X[rows], Y[rows], l2=1e-2, penalize_intercept=True)


class Recorded(optkit.LinearObjective):
    def __init__(self):
        super().__init__(X, Y, l2=1e-2, penalize_intercept=True)
        self.samples = []

    def subset(self, rows):
        self.samples.append(rows)
        return super().subset(rows)


class Replay:
    """Runs a method, then lends its samples and its choices of snapshot to a transcription."""

    def __init__(self, method, **options):
        objective = Recorded()
        steps = list(method.iterate(objective, W0, maxiter=EPOCHS, seed=5, **options))
        self.iterates = [step.x for step in steps]
        self.sizes = {len(rows) for rows in objective.samples}
        self.last = options.get("snapshot", "last") == "last"
        self._samples = iter(objective.samples)
        self._snapshots = (step.x for step in steps if step.exact)

    def sample(self):
        return on(next(self._samples))

    def choose(self, candidates):
        chosen = next(self._snapshots)
        return min(candidates, key=lambda x: np.abs(x - chosen).max())


def algorithm_1(replay, m, alpha):
    w = W0
    for _ in range(EPOCHS):
        u, xs = on(ALL).gradient(w), [w]
        for _ in range(m):
            f = replay.sample()
            xs.append(xs[-1] - alpha * (f.gradient(xs[-1]) - f.gradient(xs[0]) + u))
        w = xs[m] if replay.last else replay.choose(xs[1:])
        yield from (*xs[1:m], w)


def two_loop(g, pairs):
    q, alphas = g, []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q = q - alphas[-1] * y
    if pairs:
        s, y = pairs[-1]
        q = q * (s @ y) / (y @ y)
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        q = q + s * (alpha - y @ q / (s @ y))
    return q


def algorithm_2(replay, m, alpha, L, M):
    w, seen, averages, pairs = W0, [], [], []
    for _ in range(EPOCHS):
        u, xs = on(ALL).gradient(w), [w]
        for _ in range(m):
            f = replay.sample()
            g = f.gradient(xs[-1]) - f.gradient(xs[0]) + u
            if seen and len(seen) % L == 0:
                averages.append(np.mean(seen[-L:], axis=0))
                if len(averages) > 1:
                    s = averages[-1] - averages[-2]
                    pairs.append((s, replay.sample().hessian(averages[-1]) @ s))
            seen.append(xs[-1])
            xs.append(xs[-1] - alpha * two_loop(g, pairs[-M:]))
        w = xs[m] if replay.last else replay.choose(xs[1:])
        yield from (*xs[1:m], w)


def wolfe_search(f, x, p):
    """Nocedal and Wright's Algorithms 3.5 and 3.6, with midpoints and 20 trials."""

    def phi(a):
        return f.value(x + a * p)

    def slope(a):
        return f.gradient(x + a * p) @ p

    def zoom(lo, hi, trials):
        for _ in range(trials):
            a = (lo + hi) / 2
            if phi(a) > phi(0) + 1e-4 * a * slope(0) or phi(a) >= phi(lo):
                hi = a
                continue
            if abs(slope(a)) <= -0.1 * slope(0):
                return a
            if slope(a) * (hi - lo) >= 0:
                hi = lo
            lo = a
        return lo

    previous, a = 0.0, 1.0
    for left in range(19, -1, -1):
        if phi(a) > phi(0) + 1e-4 * a * slope(0) or phi(a) >= phi(previous):
            return zoom(previous, a, left)
        if abs(slope(a)) <= -0.1 * slope(0):
            return a
        if slope(a) >= 0:
            return zoom(a, previous, left)
        previous, a = a, 2 * a
    return previous


def algorithm_3(replay, m, beta):
    w, h = W0, on(ALL).gradient(W0)
    for _ in range(EPOCHS):
        u, xs, g, p = on(ALL).gradient(w), [w], h, -h
        for _ in range(m):
            f = replay.sample()
            xs.append(xs[-1] + wolfe_search(f, xs[-1], p) * p)
            g, last = f.gradient(xs[-1]) - f.gradient(xs[0]) + u, g
            p = -g + beta(g, last) * p
        h = g
        w = xs[m] if replay.last else replay.choose(xs[:m])
        yield from (*xs[1:m], w)


@pytest.mark.parametrize("snapshot", ["last", "random"])
def test_svrg_is_algorithm_1(snapshot):
    replay = Replay(
        optkit.methods.get("svrg"), batch_size=1, inner_steps=30, step_size=0.05, snapshot=snapshot
    )
    np.testing.assert_allclose(replay.iterates, list(algorithm_1(replay, 30, 0.05)), atol=1e-12)
    assert replay.sizes == {1}


@pytest.mark.parametrize("hessian", ["analytic", "differences"])
@pytest.mark.parametrize("snapshot", ["last", "random"])
def test_slbfgs_is_algorithm_2(snapshot, hessian):
    options = {"inner_steps": 25, "step_size": 0.05, "update_interval": 4, "maxcor": 3}
    replay = Replay(optkit.methods.get("slbfgs"), snapshot=snapshot, hessian=hessian, **options)
    np.testing.assert_allclose(replay.iterates, list(algorithm_2(replay, 25, 0.05, L=4, M=3)), atol=1e-8)


@pytest.mark.parametrize("snapshot", ["last", "random"])
@pytest.mark.parametrize(
    ("rule", "beta"),
    [
        (PolakRibierePlus(), lambda g, last: max(g @ (g - last) / (last @ last), 0)),
        (FletcherReeves(), lambda g, last: g @ g / (last @ last)),
    ],
)
def test_cgvr_paper_is_algorithm_3(rule, beta, snapshot):
    replay = Replay(optkit.methods.get("cgvr-paper").replace(direction=rule), snapshot=snapshot)
    np.testing.assert_allclose(replay.iterates, list(algorithm_3(replay, 50, beta)), atol=1e-7)
    assert replay.sizes == {20}


def test_the_papers_central_differences_give_the_same_run():
    differenced = optkit.FiniteSum(
        lambda x, rows: on(rows).value(x), len(Y), jac=optkit.CentralDifferences(1e-4)
    )
    options = {"maxiter": 1, "step_size": 0.1}
    runs = [optkit.minimize(f, W0, method="svrg", options=options) for f in (differenced, Recorded())]
    np.testing.assert_allclose(runs[0].x, runs[1].x, atol=1e-7)
