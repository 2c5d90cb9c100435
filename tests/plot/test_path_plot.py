import numpy as np
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes, load_iris

import optkit


def drawn(result, names=None):
    axes = Figure().subplots()
    optkit.plot.path(result, names, axes=axes).draw_without_rendering()
    return axes


def test_the_first_weights_to_enter_are_named_and_all_are_drawn_and_counted():
    data = load_diabetes()
    result = optkit.regularization_path(data.data, data.target, "squared", count=12)
    axes = drawn(result, data.feature_names)
    assert [text.get_text() for text in axes.get_legend().get_texts()][:4] == ["bmi", "s5", "bp", "s3"]
    np.testing.assert_array_equal(axes.get_lines()[0].get_xydata().T, [result.l1, result.x[:, 2]])
    assert len(axes.get_lines()) + len(axes.collections[0].get_segments()) == 10
    counts = [label.get_text() for label in axes.child_axes[0].get_xticklabels()]
    assert (counts[0], counts[-1], axes.xaxis_inverted()) == ("0", "10", True)


def test_softmax_weights_are_named_by_class_and_a_strength_of_zero_is_left_out():
    result = optkit.regularization_path(*load_iris(return_X_y=True), "softmax", l1=[0, 0.2, 0.1], l2=0.01)
    line = drawn(result).get_lines()[0]
    assert (line.get_label(), line.get_xdata().tolist()) == ("column 2, class 0", [0.2, 0.1])


def test_a_path_with_no_weights_draws_no_curve():
    assert not drawn(optkit.regularization_path(*load_iris(return_X_y=True), "squared", l1=[1e3])).get_lines()


def test_wrong_input_is_named():
    result = optkit.regularization_path(*load_iris(return_X_y=True), "squared", l1=[1.0])
    with pytest.raises(ValueError, match="names has 1 entries, but X has 4 columns"):
        drawn(result, ["a"])
    with pytest.raises(TypeError, match="regularization_path"):
        drawn(result.x)
