from copy import deepcopy

import numpy as np
import pytest

import optkit

torch = pytest.importorskip("torch")
nn = torch.nn
torch.set_num_threads(1)  # Its idle threads spin against the other test process.


@pytest.fixture
def data():
    torch.manual_seed(0)
    X = torch.randn(90, 4, dtype=torch.float64)
    return X, (X[:, :3] + torch.randn(90, 3)).argmax(1)


def network():
    return nn.Sequential(
        nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Dropout(), nn.Linear(5, 3)
    ).double()


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(),
        nn.CrossEntropyLoss(torch.tensor([1.0, 5.0, 0.5], dtype=torch.float64), ignore_index=2),
        nn.CrossEntropyLoss(reduction="none"),
        nn.functional.cross_entropy,
    ],
)
def test_chunks_and_subsets_add_up_to_the_loss_in_evaluation_mode(data, loss):
    net = network()
    objective = optkit.torch.ModuleObjective(net, loss, *data, l2=0.1, chunk_size=16)
    x = dict(net.named_parameters())
    expected = loss(net.eval()(data[0]), data[1]).mean() + 0.1 * sum(p.square().sum() for p in x.values())
    expected.backward()
    value, gradient = objective.value_and_gradient(x)
    assert value == pytest.approx(expected.item(), rel=1e-13)
    torch.testing.assert_close(gradient, {name: parameter.grad for name, parameter in x.items()})
    parts = [objective.subset(rows).value_and_gradient(x)[0] for rows in np.arange(90).reshape(-1, 3).T]
    assert np.mean(parts) == pytest.approx(value, rel=1e-13)


def test_a_fit_changes_nothing_until_it_is_loaded_and_leaves_frozen_parameters_out(data):
    net, loss = network(), nn.CrossEntropyLoss()
    net[0].requires_grad_(False)
    before = deepcopy(net.state_dict())
    result = optkit.minimize(optkit.torch.ModuleObjective(net, loss, *data), options={"maxiter": 30})
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert net.training
    assert all(parameter.grad is None for parameter in net.parameters())
    assert list(result.x) == ["1.weight", "1.bias", "4.weight", "4.bias"]
    net.load_state_dict(result.x, strict=False)
    assert loss(net.eval()(data[0]), data[1]).item() == pytest.approx(result.fun)
    assert result.fun < 0.8


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_single_and_half_precision_run_in_float32_whatever_the_data(data, dtype):
    X = data[0].numpy()
    objective = optkit.torch.ModuleObjective(nn.Linear(4, 1, dtype=dtype), nn.MSELoss(), X, X[:, :1] + 1)
    x = optkit.minimize(objective).x
    assert x["weight"].dtype == torch.float32
    np.testing.assert_allclose(x["weight"].float(), [[1, 0, 0, 0]], atol=1e-3)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        (nn.MSELoss(), (90,)),
        (lambda predictions, y: (predictions - y) ** 2, (90,)),
        (lambda predictions, y: (predictions[:, 0] - y) ** 2, (90,)),
        (lambda predictions, y: (predictions[:, 0] - y) ** 2, (90, 1)),
    ],
)
def test_targets_are_never_broadcast_against_the_predictions(data, loss, shape):
    X = data[0]
    objective = optkit.torch.ModuleObjective(nn.Linear(4, 1).double(), loss, X, X[:, 0].reshape(shape))
    np.testing.assert_allclose(optkit.minimize(objective).x["weight"], [[1, 0, 0, 0]], atol=1e-5)


def test_no_more_than_a_chunk_of_rows_goes_through_the_module(data):
    sizes = []

    def loss(predictions, targets):
        sizes.append(len(predictions))
        return nn.functional.cross_entropy(predictions, targets)

    optkit.minimize(
        optkit.torch.ModuleObjective(network(), loss, *data, chunk_size=40), options={"maxiter": 2}
    )
    assert max(sizes) == 40


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"net": nn.BatchNorm1d(4, track_running_stats=False)}, "running statistics"),
        ({"net": nn.Tanh()}, "nothing to optimize"),
        ({"loss": lambda predictions, y: predictions.var(0).sum()}, "not the mean"),
        ({"loss": nn.MSELoss}, "instance"),
        ({"y": np.zeros(3)}, "90 rows, but y has 3"),
        ({"X": np.array(["a"] * 90)}, "array of numbers"),
        ({"l2": -1}, "l2"),
    ],
)
def test_bad_input_is_refused(data, changes, text):
    arguments = {"net": network(), "loss": nn.CrossEntropyLoss(), "X": data[0], "y": data[1]}
    with pytest.raises((TypeError, ValueError), match=text):
        optkit.torch.ModuleObjective(**arguments | changes)
