"""`ModuleObjective` agrees with the module's own loss on all the rows, or refuses before a run begins.

The reference is a second module, built alike, which PyTorch evaluates on all the rows at once.
"""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from hypothesis import event, given, settings
from hypothesis import strategies as st

import optkit

torch = pytest.importorskip("torch")
prune = pytest.importorskip("torch.nn.utils.prune")
nn, F = torch.nn, torch.nn.functional
torch.set_num_threads(1)  # Its idle threads spin against the other test process.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")

COLUMNS, CLASSES = 4, 3


class Net(nn.Module):
    """A body and a linear head. It leaves the size of its features behind, as a VAE leaves its divergence."""

    def __init__(self, body, outputs, squeeze, records):
        super().__init__()
        self.body, self.head, self.squeeze = body, nn.Linear(COLUMNS, outputs), squeeze
        self.records, self.activity = records, 0.0

    def forward(self, X):
        features = self.body(torch.cat([X["left"], X["right"]], 1) if isinstance(X, dict) else X)
        if self.records:
            self.activity = features.square().mean()
        return self.head(features).squeeze() if self.squeeze else self.head(features)


class Around(nn.Module):
    def __init__(self, inner, call):
        super().__init__()
        self.inner, self.call = inner, call

    def forward(self, X):
        return self.call(self.inner, X)


def linear():
    return nn.Linear(COLUMNS, COLUMNS)


def closed_over():
    layer = linear()
    return Around(layer, lambda _, X: layer(X).tanh())


BODIES = {
    "none": nn.Identity,
    "tanh": lambda: nn.Sequential(linear(), nn.Tanh(), nn.Dropout()),
    "batch norm": lambda: nn.Sequential(linear(), nn.BatchNorm1d(COLUMNS)),
    "frozen": lambda: linear().requires_grad_(False),
    "tied": lambda: nn.Sequential(layer := linear(), nn.Tanh(), layer),
    "weight norm": lambda: nn.utils.weight_norm(linear()),
    "parametrized": lambda: nn.utils.parametrizations.weight_norm(linear()),
    "pruned": lambda: prune.l1_unstructured(linear(), "weight", 0.5),
    "in place": lambda: nn.LeakyReLU(0.5, inplace=True),
    "closure": closed_over,
    "embedding": lambda: Around(
        nn.Embedding(2, COLUMNS, sparse=True), lambda table, X: X + table((X[:, 0] > 0).long())
    ),
    "recurrent": lambda: Around(
        nn.LSTM(2, COLUMNS, 2, batch_first=True, dropout=0.5), lambda rnn, X: rnn(X.view(-1, 2, 2))[0][:, -1]
    ),
    "mixes rows": lambda: Around(None, lambda _, X: X - X.mean(0)),
}
CONVEX_BODIES = ["none", "frozen", "in place"]


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.temperature = nn.Parameter(torch.tensor(1.5))

    def forward(self, scores, y):
        return F.cross_entropy(scores / self.temperature, y)


def by_hand(scores, y, weight):
    return (weight[y] * F.cross_entropy(scores, y, reduction="none")).sum() / weight[y].sum()


# Each takes the class weights and gives a loss. Its kind is that of its targets.
MEANS = {
    "real mse": lambda w: nn.MSELoss(),
    "real sum": lambda w: nn.HuberLoss("sum"),
    "real rows": lambda w: lambda p, y: (p - y) ** 2,
    "binary logits": lambda w: nn.BCEWithLogitsLoss(pos_weight=w[1]),
    "class plain": lambda w: F.cross_entropy,
    "class module": lambda w: nn.CrossEntropyLoss(w, label_smoothing=0.1),
    "class sum": lambda w: nn.CrossEntropyLoss(w, reduction="sum"),
    "class rows": lambda w: nn.CrossEntropyLoss(w, reduction="none"),
    "class function": lambda w: partial(F.cross_entropy, weight=w),
    "class ignoring": lambda w: lambda p, y: F.nll_loss(p.log_softmax(1), y, ignore_index=0),
    "class twice": lambda w: lambda p, y: F.cross_entropy(p, y, w) + F.cross_entropy(p, y, ignore_index=1),
    "class learned": lambda w: Tempered(),
}
OTHERS = {
    "real root": lambda w: lambda p, y: F.mse_loss(p, y).sqrt(),
    "real total": lambda w: lambda p, y: ((p - y) ** 2).sum(),
    "real worst": lambda w: lambda p, y: ((p - y) ** 2).max(),
    "binary dice": lambda w: lambda p, y: 1 - (p.sigmoid() * y).sum() / (p.sigmoid() + y).sum(),
    "class by hand": lambda w: partial(by_hand, weight=w),
    "class squared": lambda w: lambda p, y: F.cross_entropy(p, y, w) ** 2,
}
PENALTIES = {
    "none": None,
    "attribute": lambda net: lambda: net.head.weight.square().sum(),
    "captured": lambda net: partial(lambda kept: sum(p.square().sum() for p in kept), [*net.parameters()]),
    "call": lambda net: lambda: net(net.head.bias.new_ones(2, COLUMNS)).square().mean(),
    "activity": lambda net: lambda: net.activity,
}
FORMS = {
    "tensor": torch.tensor,
    "numpy": np.array,
    "list": np.ndarray.tolist,
    "inference": torch.inference_mode()(lambda X: torch.tensor(X)),
    "dict": lambda X: {"left": torch.tensor(X[:, :1]), "right": X[:, 1:].copy()},
}
CONTEXTS = {
    "none": nullcontext,
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": partial(torch.autocast, "cpu"),
}


@dataclass(frozen=True)
class Case:
    body: str
    loss: str
    penalty: str
    squeeze: bool
    form: str
    dtype: object
    context: str
    chunk: int
    rows: int
    rare: bool
    """Whether all rows are alike, but for a short run of them."""
    l2: float
    seed: int
    repeats: int = 1
    shuffled: bool = False

    @property
    def working(self):
        return torch.float64 if self.dtype == torch.float64 else torch.float32

    @property
    def is_mean(self):
        return self.loss in MEANS and self.body != "mixes rows"

    def data(self):
        rng, kind = np.random.default_rng(self.seed), self.loss.split()[0]
        X, y = rng.standard_normal((self.rows, COLUMNS)), rng.integers(CLASSES, size=self.rows)
        if self.rare:
            X[:], y[:] = X[0], 0
        first = rng.integers(self.rows)
        y[first : first + 1 + self.rows // 50] = 2
        if kind != "class":
            y = y + X[:, 0] if kind == "real" else y // 2 * 1.0
            y = y if self.squeeze else y[:, None]
        order = np.tile(np.arange(self.rows), self.repeats)
        order = rng.permutation(order) if self.shuffled else order
        return X[order], y[order]

    def model(self, dtype):
        """The module and the loss, whose numbers are rounded to the case's dtype and held in `dtype`."""
        torch.manual_seed(self.seed)
        outputs = CLASSES if self.loss.startswith("class") else 1
        net = Net(BODIES[self.body](), outputs, self.squeeze, self.penalty == "activity")
        net.to(self.dtype).to(dtype)
        plain = (MEANS | OTHERS)[self.loss](torch.tensor([1.0, 0.5, 49.0], dtype=dtype))
        if self.penalty == "none" or getattr(plain, "reduction", None) == "sum":
            return net, plain
        penalty = PENALTIES[self.penalty](net)
        return net, lambda p, y: plain(p, y) + 0.3 * penalty()

    def objective(self):
        """The objective and its module. There is no objective if it was refused, with good reason."""
        (net, loss), (X, y) = self.model(self.dtype), self.data()
        given = FORMS[self.form](X), FORMS["inference" if self.form == "inference" else "numpy"](y)
        with CONTEXTS[self.context](), warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                objective = optkit.torch.ModuleObjective(net, loss, *given, self.l2, chunk_size=self.chunk)
            except ValueError as error:
                if "each row" not in str(error) or (self.is_mean and not (self.squeeze and self.chunk == 1)):
                    raise
                event("refused")
                return None, net, given
        event("accepted")
        told = any("untrained" in str(warning.message) for warning in warned)
        assert told == (self.loss == "class learned")
        return objective, net, given

    def reference(self):
        """The start, and a function of x that gives the value and the gradient."""
        (net, loss), (X, y) = self.model(self.working), self.data()
        X, y = torch.tensor(X).to(self.working), torch.tensor(y)
        y = y.to(self.working) if y.is_floating_point() else y
        X, y = (torch.cat([X, X]), torch.cat([y, y])) if self.squeeze and len(y) == 1 else (X, y)
        trained = {name: p for name, p in net.eval().named_parameters() if p.requires_grad}

        def own_loss(x):
            net.load_state_dict(x, strict=False)
            value = loss(net(X.clone()), y).mean()
            value = value / len(y) if self.loss.endswith("sum") else value
            value = value + self.l2 * sum(p.square().sum() for p in trained.values())
            slopes = torch.autograd.grad(value, list(trained.values()), materialize_grads=True)
            return value.item(), flat(slope.to_dense() for slope in slopes)

        return {name: p.detach().clone() for name, p in trained.items()}, own_loss


def flat(tensors):
    return torch.cat([tensor.ravel() for tensor in tensors]).double().numpy()


def often(usual, choices):
    return st.one_of(st.just(usual), st.sampled_from(list(choices)))


@st.composite
def cases(draw, bodies=BODIES, losses=MEANS | OTHERS, chunks=(16, 1, 2, 3, 7, 64, 4096)):
    chunk = draw(st.sampled_from(chunks))
    full = draw(st.sampled_from([2, 1, 3, 0] if chunk < 1000 else [1, 0]))
    return Case(
        body=draw(often("none", bodies)),
        loss=draw(st.sampled_from(list(losses))),
        penalty=draw(often("none", PENALTIES)),
        squeeze=draw(st.booleans()),
        form=draw(often("tensor", FORMS)),
        dtype=draw(often(torch.float64, [torch.float32, torch.bfloat16, torch.float16])),
        context=draw(often("none", CONTEXTS)),
        chunk=chunk,
        rows=max(1, full * chunk + draw(st.sampled_from([1, 0, -1, 2, 9]))),
        rare=draw(st.booleans()),
        l2=draw(st.sampled_from([0.0, 0.05])),
        seed=draw(st.integers(0, 2**16)),
    )


def assert_agree(case, found, expected):
    tolerance = 1e-9 if case.dtype == torch.float64 else 3e-4
    assert found[0] == pytest.approx(expected[0], rel=tolerance, abs=tolerance)
    np.testing.assert_allclose(found[1], expected[1], atol=tolerance * (1 + np.abs(expected[1]).max()))


@given(cases(), st.integers(1, 3), st.booleans())
def test_the_value_and_gradient_are_the_modules_own_however_the_rows_are_arranged(case, repeats, shuffled):
    disguised = replace(case, repeats=repeats, shuffled=shuffled)
    objective, net, given = disguised.objective()
    if objective is None:
        return
    start, own_loss = (case if case.is_mean else disguised).reference()
    rows = np.random.default_rng(case.seed).permutation(objective.n_terms)
    parts = [part for part in (rows[:1], rows[1:4], rows[4:]) if len(part)]
    x = {name: value + 0.5 * torch.randn_like(value) for name, value in start.items()}
    with CONTEXTS[case.context]():
        objective.subset(parts[0]).value_and_gradient(start)  # Nothing from this x may linger.
        answers = [each.value_and_gradient(x) for each in (objective, *map(objective.subset, parts))]
    whole, *pieces = ((value, flat(gradient.values())) for value, gradient in answers)
    assert_agree(case, whole, own_loss(x))
    mean = [np.average(each, 0, list(map(len, parts))) for each in zip(*pieces, strict=True)]
    assert_agree(case, mean, whole)

    torch.testing.assert_close(net.state_dict(), case.model(case.dtype)[0].state_dict(), rtol=0, atol=0)
    assert all(module.training for module in net.modules())
    assert all(parameter.grad is None for parameter in net.parameters())
    torch.testing.assert_close(given[0], FORMS[case.form](disguised.data()[0]), rtol=0, atol=0)


@settings(max_examples=settings().max_examples // 4)
@given(cases(CONVEX_BODIES, MEANS, (16, 7, 300)), st.booleans())
def test_the_default_method_finds_the_optimum_of_a_convex_loss(case, shuffled):
    case = replace(case, l2=0.05, shuffled=shuffled)
    (objective, *_), (start, own_loss) = case.objective(), case.reference()
    with CONTEXTS[case.context]():
        result = optkit.minimize(objective)

    def of_vector(vector):
        parts = torch.tensor(vector).split([value.numel() for value in start.values()])
        return own_loss({name: part.view(start[name].shape) for name, part in zip(start, parts, strict=True)})

    options = {"ftol": 1e-14, "gtol": 1e-7}
    best = scipy.optimize.minimize(of_vector, flat(start.values()), (), "L-BFGS-B", True, options=options)
    assert result.success
    assert_agree(case, (result.fun, flat(result.jac.values())), own_loss(result.x))
    assert result.fun <= best.fun + 1e-4 * abs(best.fun) + 1e-6
