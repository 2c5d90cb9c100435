"""A PyTorch network under optkit's default, torch.optim.LBFGS and Adam.

    python -m benchmarks torch_module

The goal is the loss that torch's L-BFGS has after 200 passes. Each solver runs in a process of its own.
Adam's whole loss is looked at after each epoch, which is counted neither as passes nor as time.
"""

import math
import multiprocessing
from contextlib import suppress
from time import perf_counter

import torch

import optkit
from benchmarks.sums.sum_problems import pooled_fashion

L2, MOST_PASSES, MOST_SECONDS = 1e-4, 200, 120
# A solver that has not reached the goal stops after this many times the seconds that L-BFGS took.
PATIENCE = 1.5
RATES, ADAM_BATCH = (1e-2, 3e-3, 1e-3), 256
cross_entropy = torch.nn.functional.cross_entropy


class Ended(Exception):
    pass


class Race:
    """The problem, and the trace (passes, seconds, loss) of one solver on it."""

    def __init__(self, goal, seconds):
        images, classes = pooled_fashion()
        self.X, self.y = torch.tensor(images, dtype=torch.float32), torch.tensor(classes, dtype=torch.int64)
        torch.manual_seed(0)
        self.net = torch.nn.Sequential(torch.nn.Linear(196, 32), torch.nn.Tanh(), torch.nn.Linear(32, 10))
        torch.optim.SGD(self.net.parameters())  # PyTorch imports much at its first optimizer.
        self.loss(slice(None)).backward()
        self.seconds = seconds
        self.goal, self.rows, self.trace, self.began = goal, 0, [], perf_counter()

    def loss(self, rows):
        penalty = L2 * sum(parameter.square().sum() for parameter in self.net.parameters())
        return cross_entropy(self.net(self.X[rows]), self.y[rows]) + penalty

    def counted(self, predictions, targets):
        self.rows += len(targets)
        return cross_entropy(predictions, targets)

    def record(self, value):
        self.trace.append((self.rows / len(self.y), perf_counter() - self.began, value))
        if value <= self.goal or self.trace[-1][0] >= MOST_PASSES or self.trace[-1][1] > self.seconds:
            raise Ended


def by_optkit(race):
    objective = optkit.torch.ModuleObjective(race.net, race.counted, race.X, race.y, L2)
    optkit.minimize(objective, callback=lambda intermediate_result: race.record(intermediate_result.fun))


def by_lbfgs(race):
    solver = torch.optim.LBFGS(race.net.parameters(), max_iter=10**6, line_search_fn="strong_wolfe")

    def closure():
        solver.zero_grad()
        (value := race.loss(slice(None))).backward()
        race.rows += len(race.y)
        race.record(value.item())
        return value

    solver.step(closure)


def by_adam(race, rate):
    solver = torch.optim.Adam(race.net.parameters(), rate)
    while True:
        for rows in torch.randperm(len(race.y)).split(ADAM_BATCH):
            solver.zero_grad()
            race.loss(rows).backward()
            solver.step()
        race.rows += len(race.y)
        paused = perf_counter()
        with torch.no_grad():
            value = race.loss(slice(None)).item()
        race.began += perf_counter() - paused
        race.record(value)


def trace_of(goal, solver, *arguments):
    race = Race(*goal)
    with suppress(Ended):
        solver(race, *arguments)
    return race.trace


def run(name, goal, *call):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        trace = pool.apply_async(trace_of, (goal, *call)).get(MOST_SECONDS)
    passes, seconds, _ = trace[-1]
    lowest = min(value for *_, value in trace)
    print(f"{name:18} loss {lowest:.4f} after {passes:5.1f} passes and {seconds:5.2f} s", flush=True)
    return lowest, PATIENCE * seconds


if __name__ == "__main__":
    goal = run("torch.optim.LBFGS", (-math.inf, math.inf), by_lbfgs)
    run("optkit", goal, by_optkit)
    for rate in RATES:
        run(f"Adam at {rate:g}", goal, by_adam, rate)
