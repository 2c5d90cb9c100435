import re
import runpy
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import optkit
from optkit import testing
from optkit._support.arrays import to_host
from optkit.directions import Adam, SteepestDescent
from optkit.gradients import Minibatch
from optkit.linesearch import Backtracking, FixedStep, StrongWolfe
from optkit.testing import SmoothObjective, SumOfTerms
from tests.backends import places

SUM = SumOfTerms("logistic", n_terms=50, size=3, l2=0.01)
ADAM = optkit.Optimizer(gradient=Minibatch(), direction=Adam(), line_search=FixedStep(1e-3))


def test_the_first_step_moves_every_variable_by_the_learning_rate():
    step = next(ADAM.iterate(SUM, SUM.start))
    assert_allclose(abs(step.x - SUM.start), 1e-3, rtol=1e-5)


@pytest.mark.parametrize(("rate", "rule"), [(1e-3, Adam()), (0.5, Adam(0.5, 0.9, 0.1))])
def test_it_takes_the_steps_of_pytorch_on_the_same_minibatches(rate, rule):
    torch = pytest.importorskip("torch")
    batches = []

    class Recording(Minibatch):
        def estimate(self, *arguments):
            batches.append((estimate := super().estimate(*arguments)).objective)
            return estimate

    method = optkit.Optimizer(gradient=Recording(), direction=rule, line_search=FixedStep(rate))
    steps = list(islice(method.iterate(SUM, SUM.start), 200))
    x = torch.tensor(SUM.start)
    theirs = torch.optim.Adam([x], rate, (rule.beta1, rule.beta2), rule.eps)
    assert len(steps) == 200
    for step, batch in zip(steps, batches, strict=False):
        x.grad = torch.tensor(batch.value_and_gradient(x.numpy().copy())[1])
        theirs.step()
        assert_allclose(step.x, x.numpy(), rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("place", places.DEVICES, ids=lambda place: place.__name__)
def test_every_backend_takes_the_same_steps(place, request):
    X = np.random.default_rng(0).standard_normal((40, 3))
    wanted = ADAM.minimize(optkit.LinearObjective(X, np.sign(X[:, 0])), maxiter=2).x
    with place(request) as there:
        found = ADAM.minimize(optkit.LinearObjective(there.put(X), there.put(np.sign(X[:, 0]))), maxiter=2).x
        assert there.holds(found)
        assert_allclose(to_host(found), wanted, rtol=1e-6)


def test_a_run_resumes_from_a_checkpoint_file_exactly(tmp_path):
    ADAM.minimize(SUM, SUM.start, maxiter=2, checkpoint=tmp_path / "adam")
    resumed = ADAM.minimize(SUM, SUM.start, maxiter=4, checkpoint=tmp_path / "adam")
    assert_array_equal(resumed.x, ADAM.minimize(SUM, SUM.start, maxiter=4).x)


@pytest.mark.parametrize("height", [1e-4, 1e8])
@pytest.mark.parametrize("search", [FixedStep(), Backtracking(), StrongWolfe()], ids=repr)
def test_it_needs_no_learning_rate_in_any_units(search, height):
    problem = SmoothObjective("quartic", size=5, condition=10.0, height=height)
    result = optkit.Optimizer(direction=Adam(), line_search=search).minimize(
        problem, problem.start, maxiter=200
    )
    assert_allclose(result.x, problem.minimizer, atol=1e-3)


@pytest.mark.parametrize("settings", [{"beta1": 1.0}, {"beta2": -0.1}, {"eps": 0.0}])
def test_settings_out_of_range_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Adam(**settings)


def test_the_clipping_example_nears_the_optimum_where_adam_alone_does_not(capsys):
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gradient_clipping.py"))
    plain, clipped, optimum = map(float, re.findall(r"\d+\.\d{4}", capsys.readouterr().out))
    assert optimum < clipped < 1.05 * optimum < plain / 2

    rule = names["Clipped"](SteepestDescent(), max_norm=0.01)
    step = next(optkit.Optimizer(direction=rule, line_search=FixedStep(1.0)).iterate(SUM, SUM.start))
    assert np.linalg.norm(step.x - SUM.start) == pytest.approx(0.01)
    testing.check_direction_rule(names["Clipped"](Adam()), max_examples=5)
