"""What each sampling estimator hands to the loop in the course of an epoch."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

import optkit
from optkit.directions import SteepestDescent
from optkit.gradients import SVRG, Corrected, LaggedSVRG, Minibatch, PlainSVRG
from optkit.linesearch import FixedStep
from optkit.testing import SumOfTerms

SUM = SumOfTerms(n_terms=400)


def steps(estimator, step_size, count):
    method = optkit.Optimizer(
        gradient=estimator, direction=SteepestDescent(), line_search=FixedStep(step_size)
    )
    return list(islice(method.iterate(SUM, SUM.start), count))


@pytest.mark.parametrize("kind", [Minibatch, PlainSVRG, LaggedSVRG])
def test_an_epoch_has_its_inner_steps_and_ends_on_the_whole_objective(kind):
    taken = steps(kind(batch_size=10, inner_steps=4), 0.01, 12)
    assert [step.exact for step in taken] == [False, False, False, True] * 3
    assert [step.fun for step in taken[3::4]] == [SUM.value_and_gradient(step.x)[0] for step in taken[3::4]]


def test_svrg_undoes_an_epoch_that_raised_the_objective():
    ends = [step.fun for step in steps(SVRG(batch_size=1, inner_steps=2), 1e3, 3) if step.exact]
    assert ends[0] == SUM.value_and_gradient(SUM.start)[0]


def test_a_corrected_minibatch_has_the_anchors_value_and_gradient_and_its_own_curvature():
    anchor, batch, elsewhere = SUM.evaluate(SUM.start), SUM.subset(np.arange(7)), SUM.start + 1
    corrected = Corrected(batch, anchor)
    assert_allclose(np.append(*corrected.value_and_gradient(anchor.x)), np.append(*anchor[1:]))
    change = batch.evaluate(elsewhere).gradient - batch.evaluate(anchor.x).gradient
    assert_allclose(corrected.evaluate(elsewhere).gradient, anchor.gradient + change)
