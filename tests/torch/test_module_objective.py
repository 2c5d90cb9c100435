from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial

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


def one_weight():
    return nn.Linear(1, 1, bias=False).double(), np.ones((3, 1)), np.full((3, 1), 2.0)


@pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
@pytest.mark.parametrize("scripted", [False, True])
def test_a_penalty_that_reads_the_module_is_minimized(scripted):
    net, X, y = one_weight()
    square = torch.jit.trace(lambda w: (w * w).sum(), net.weight) if scripted else lambda w: (w * w).sum()
    objective = optkit.torch.ModuleObjective(net, lambda p, y: (p - y) ** 2 + square(net.weight), X, y)
    net.requires_grad_(False).weight.fill_(7)
    assert optkit.minimize(objective).x["weight"].item() == pytest.approx(1)
    assert (net.weight.item(), net.weight.requires_grad, net.training) == (7, False, True)


def test_threads_may_borrow_one_module_and_an_error_gives_it_back():
    net, X, y = one_weight()
    before = net.weight.item()

    def fit(strength):
        def loss(predictions, y):
            if net.weight.item() > 100:
                raise KeyboardInterrupt
            return (predictions - y) ** 2 + strength * net.weight**2

        objective = optkit.torch.ModuleObjective(net, loss, X, y)
        with pytest.raises(KeyboardInterrupt):
            objective.value_and_gradient({"weight": torch.full((1, 1), 101.0)})
        return optkit.minimize(objective).x["weight"].item()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(fit, [0, 1, 3])) == pytest.approx([2, 1, 0.5])
    assert net.weight.item() == before


def test_a_module_that_the_loss_does_not_read_is_never_touched():
    net, X, y = one_weight()
    attributes, seen = vars(net), set()

    def loss(predictions, y):
        seen.add(vars(net) is attributes and net.training)
        return (predictions - y) ** 2

    assert optkit.minimize(optkit.torch.ModuleObjective(net, loss, X, y)).success
    assert seen == {True}


def test_class_weights_are_averaged_over_all_the_rows_and_a_mean_by_hand_is_refused():
    net, X, y = nn.Linear(1, 2), torch.ones(5000, 1), torch.zeros(5000, dtype=torch.int64)
    y[4300:4400], weight = 1, torch.tensor([1.0, 49.0])
    objective = optkit.torch.ModuleObjective(net, partial(nn.functional.cross_entropy, weight=weight), X, y)
    net.load_state_dict(optkit.minimize(objective).x)
    assert net(X[0]).softmax(0)[1].item() == pytest.approx(0.5, abs=1e-3)

    def by_hand(scores, y):
        return nn.functional.cross_entropy(scores, y, weight, reduction="sum") / weight[y].sum()

    with pytest.raises(ValueError, match="Return a loss for each row"):
        optkit.torch.ModuleObjective(net, by_hand, X, y)


def test_a_borrowed_module_in_half_precision_is_tested_as_strictly_as_any_other(data):
    net = nn.Linear(4, 1).bfloat16()
    with pytest.raises(ValueError, match="not the mean"):
        optkit.torch.ModuleObjective(
            net, lambda p, y: ((p - y) ** 2 + 9).mean().sqrt() + net.weight.square().sum(), *data
        )


def test_chunks_of_one_row_serve_a_module_that_takes_no_more(data):
    net, X = nn.Sequential(nn.Flatten(0), nn.Linear(4, 1)).double(), data[0][:5]
    objective = optkit.torch.ModuleObjective(net, nn.MSELoss(), X, X[:, 0], chunk_size=1)
    expected = ((net[1](X)[:, 0] - X[:, 0]) ** 2).mean().item()
    assert objective.value_and_gradient(dict(net.named_parameters()))[0] == pytest.approx(expected)


def test_rows_that_are_chosen_by_the_predictions_are_refused(data):
    def confident(scores, y):
        return nn.functional.cross_entropy(scores, torch.where(scores[:, 0] > 0, y, -100))

    with pytest.raises(ValueError, match="depend on the predictions"):
        optkit.minimize(optkit.torch.ModuleObjective(nn.Linear(4, 3), confident, *data))


def test_the_parameters_of_a_loss_get_a_warning_whose_advice_trains_them():
    net, X, y = one_weight()
    shift = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def loss(predictions, y):
        return (predictions - y) ** 2 + (shift - 3) ** 2

    with pytest.warns(UserWarning, match="register_parameter"):
        optkit.torch.ModuleObjective(net, loss, X, y)
    net.register_parameter("shift", shift)
    assert optkit.minimize(optkit.torch.ModuleObjective(net, loss, X, y)).x["shift"].item() == pytest.approx(
        3
    )


def test_a_dict_is_passed_by_name_if_forward_names_its_entries(data):
    class Two(nn.Linear):
        def forward(self, left, right):
            return super().forward(left - right).squeeze()

    X, y = data[0], {"target": data[0][:, 0]}
    objective = optkit.torch.ModuleObjective(
        Two(4, 1), lambda p, y: (p - y["target"]) ** 2, {"right": X, "left": 2 * X}, y, chunk_size=89
    )
    np.testing.assert_allclose(optkit.minimize(objective).x["weight"], [[1, 0, 0, 0]], atol=1e-3)


def test_a_forward_that_autocasts_by_itself_sees_each_new_x():
    class Mixed(nn.Linear):
        def forward(self, X):
            with torch.autocast("cpu"):
                return super().forward(X).float()

    with torch.autocast("cpu"):
        objective = optkit.torch.ModuleObjective(Mixed(1, 1, bias=False), nn.MSELoss(), *one_weight()[1:])
        values = [objective.value_and_gradient({"weight": torch.full((1, 1), w)})[0] for w in (1.0, 4.0)]
    assert values == [1, 4]


def test_recurrent_layers_stay_in_training_mode_as_cudnn_needs_but_lose_their_dropout(data):
    net, modes = nn.LSTM(4, 3, 2, dropout=0.5).eval(), set()
    net.register_forward_pre_hook(lambda layer, _: modes.add((layer.training, layer.dropout)))
    X = data[0][:, None]
    net.batch_first = True
    optkit.torch.ModuleObjective(net, lambda out, y: nn.functional.cross_entropy(out[0][:, 0], y), X, data[1])
    assert (modes, net.training, net.dropout) == ({(True, 0.0)}, False, 0.5)
