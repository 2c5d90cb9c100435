"""Problems whose minimizer is known by construction, in every form and disguise that a user might give them.

In the plain variables z, the function is the mean of loss(a·u − b) over rows, plus a linear term. Here u is z
or a monotone warp of it. Rows come in pairs with opposite residuals at z*, so the loss has no slope there.
The linear term supplies what the constraint or the penalty balances. The user sees x = scale·(z + shift).
"""

from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec

import array_api_compat
import numpy as np
from hypothesis import strategies as st

import optkit
from optkit._support.arrays import to_host

# Each loss is even and strictly convex: its value and its derivative.
LOSSES = {
    "square": (lambda r: r * r / 2, lambda r: r),
    "pseudo-huber": (lambda r: (1 + r * r) ** 0.5 - 1, lambda r: r / (1 + r * r) ** 0.5),
    "quartic": (lambda r: r**4 + r * r / 2, lambda r: 4 * r**3 + r),
}
PROXIMAL = ("l1", "nonnegative", "simplex")
FUNCTIONS = ("jac", "pair", "differences", "3-point", "cs", "subclass", "autodiff")
SUMS = ("sum", "sum by differences", "own sum")
BACKENDS = ["numpy"] * 20 + [name for name in ("array_api_strict", "torch", "jax") if find_spec(name)]


@dataclass(frozen=True)
class Drawn:
    seed: int = 0
    size: int = 3
    pairs: int = 8
    loss: str = "square"
    residual: float = 1.0
    correlation: float = 0.0
    warped: bool = False
    constraint: str = "none"
    distance: float = 1.0
    """From the start to the minimizer. None starts at x = 0."""
    # The disguises.
    spread: int = 0
    """The variables' scales span ten to plus and minus this power."""
    shift: float = 0.0
    factor: float = 1.0
    offset: float = 0.0
    copies: int = 1
    ordered: bool = False
    # The form.
    form: str = "jac"
    layout: str = "vector"
    backend: str = "numpy"
    dtype: str = "float64"

    @cached_property
    def _data(self):
        rng, size = np.random.default_rng(self.seed), self.size
        half = np.vstack([np.eye(size), rng.standard_normal((self.pairs, size))])
        half = (1 - self.correlation) * half + self.correlation * half.sum(axis=1, keepdims=True)
        active, push, z = rng.random(size) < 0.5, rng.uniform(0.1, 0.9, size), rng.uniform(0.5, 2, size)
        if self.constraint == "simplex":
            active[0] = False
        z = z * rng.choice([-1, 1], size) if self.constraint in ("none", "bounds", "l1") else z
        z = np.where(active, 0.0, z) if self.constraint in PROXIMAL else z
        z = z / z.sum() if self.constraint == "simplex" else z
        tilt = {"none": 0 * z, "l1": np.where(active, push, -np.sign(z))}.get(self.constraint, active * push)
        residuals = self.residual * rng.standard_normal(len(half))
        A = np.tile(half, (2 * self.copies, 1))
        b = A @ self._warp(z)[0] + np.tile(np.append(residuals, -residuals), self.copies)
        order = np.argsort(b) if self.ordered else rng.permutation(len(b))
        exponents = rng.permutation(np.linspace(-self.spread, self.spread, size))
        scale = 10.0 ** (exponents[:1] + 0 * z if self.constraint == "simplex" else exponents)
        return A[order], b[order], tilt, z, active, scale, rng.standard_normal(size)

    def _warp(self, z):
        return (z + z**3 / 3, 1 + z * z) if self.warped else (z, 1.0)

    @property
    def n_terms(self):
        return len(self._data[1])

    def to_x(self, z):
        return self._data[5] * (z + self.shift)

    def to_z(self, x):
        return x / self._data[5] - self.shift

    @property
    def solution(self):
        """In the plain variables."""
        return self._data[3]

    @cached_property
    def bounds(self):
        """Each active variable has its minimizer on its lower bound."""
        z, active = self._data[3:5]
        sides = (self.to_x(np.where(active, z, z - 1.5)), self.to_x(np.where(z > 0, np.inf, z + 3)))
        return (
            [side.astype(self.dtype).astype(float) for side in sides] if self.constraint == "bounds" else None
        )

    @property
    def start(self):
        away = self._data[6] * (self.distance or 0)
        return (self.to_x(self.solution + away) * (self.distance is not None)).astype(self.dtype)

    def smooth(self, x, rows=slice(None)):
        """The value and the gradient, with no penalty, in the backend and the dtype of x."""
        A, b, tilt, _, _, scale, _ = self._data
        A, b = A[rows], b[rows]
        if not (type(x) is np.ndarray and x.dtype != np.float32):
            xp = array_api_compat.array_namespace(x)
            A, b, tilt, scale = (xp.asarray(part, dtype=x.dtype) for part in (A, b, tilt, scale))
        z, (loss, derivative) = x / scale - self.shift, LOSSES[self.loss]
        (u, stretch), count = self._warp(z), b.shape[0]
        value = loss(residuals := A @ u - b) @ (0 * b + 1 / count) + tilt @ z
        gradient = (derivative(residuals) @ A / count * stretch + tilt) / scale
        return self.factor * (value + self.offset), self.factor * gradient

    def penalty(self, x):
        return self.factor * float(np.abs(x / self._data[5]).sum()) if self.constraint == "l1" else 0.0

    def proximal_step(self, x, step):
        scale = self._data[5].astype(x.dtype)
        if self.constraint == "l1":
            return x - np.clip(x, -step * self.factor / scale, step * self.factor / scale)
        if self.constraint == "simplex":
            x = x - x.max()
            x = x - np.max((np.cumsum(np.sort(x)[::-1]) - scale[0]) / np.arange(1, len(x) + 1, dtype=x.dtype))
        return np.maximum(x, 0) if self.constraint in PROXIMAL else x

    def value(self, x):
        return float(self.smooth(np.asarray(x, float))[0]) + self.penalty(x)

    def feasible(self, x):
        """The nearest point that meets the constraint."""
        return np.clip(x, *self.bounds) if self.bounds else self.proximal_step(np.asarray(x, float), 0.0)

    def dressed(self, x):
        """A flat vector in the layout of x0."""
        if self.layout == "dict":
            return {"head": x[:1], "rest": [x[1:]]}
        return array_api_compat.array_namespace(x).reshape(x, (-1, 1)) if self.layout == "column" else x

    def flat(self, x):
        if self.layout == "dict":
            return array_api_compat.array_namespace(x["head"]).concat([x["head"], *x["rest"]])
        return x[:, 0] if self.layout == "column" else x

    def on_host(self, x):
        return np.asarray(self.flat(x)) if self.backend == "jax" else to_host(self.flat(x))

    def call(self, calls):
        """The arguments of `minimize`. Each evaluation adds an entry to the list `calls`."""

        def pair(x, rows=slice(None)):
            calls.append(None)
            value, gradient = self.smooth(x := self.flat(x), rows)
            return value + self.penalty(x), self.dressed(gradient)

        def value(*at):
            return pair(*at)[0]

        def members(rows):
            own = {"value_and_gradient": lambda _, x: pair(x, rows)}
            if self.constraint in PROXIMAL:
                own["penalty"] = lambda _, x: self.penalty(self.flat(x))
                own["proximal_step"] = lambda _, x, step: self.dressed(self.proximal_step(self.flat(x), step))
            if self.constraint == "l1" and self.seed % 2:  # With these, the default method is another.
                own["l1_weights"] = self.dressed(self.factor / self._data[5])
            return own

        def own(rows=slice(None), **more):
            return type("Own", (), members(rows) | more)()

        class Doubled(optkit.Function):
            def value_and_gradient(self, x):
                half, gradient = super().value_and_gradient(x)
                return 2 * half, outer.dressed(2 * outer.flat(gradient))

        outer, module = self, {"jax": "jax.numpy"}.get(self.backend, self.backend)
        arguments = {
            "jac": {"fun": value, "jac": lambda x: pair(x)[1]},
            "pair": {"fun": pair, "jac": True},
            "differences": {"fun": value},
            "subclass": {"fun": Doubled(lambda x: value(x) / 2)},
            "own": {"fun": own()},
            "sum": {"fun": optkit.FiniteSum(pair, self.n_terms, jac=True)},
            "sum by differences": {"fun": optkit.FiniteSum(value, self.n_terms)},
            "own sum": {"fun": own(n_terms=self.n_terms, subset=lambda _, rows: own(rows))},
        }.get(self.form, {"fun": value, "jac": self.form})
        start = __import__(module, fromlist=["asarray"]).asarray(self.start)
        bounds = self.bounds and list(zip(*self.bounds, strict=True))
        return arguments | {"x0": self.dressed(start), "bounds": bounds}


def mostly(plain, *others):
    """Half of the draws leave a feature plain, so that a failure is seldom hidden behind a refusal."""
    return st.sampled_from([plain] * len(others) + list(others))


@st.composite
def problems(draw):
    constraint = draw(st.sampled_from(["none", "none", "none", "bounds", "bounds", *PROXIMAL]))
    proximal = constraint in PROXIMAL
    backend = "numpy" if proximal else draw(st.sampled_from(BACKENDS))
    forms = ["own", "own sum"] if proximal else ["own", *FUNCTIONS, *SUMS]
    excluded = {"numpy": ["autodiff"], "array_api_strict": ["autodiff", "cs"]}.get(backend, ["cs"])
    dtype = "float32" if backend == "jax" else draw(st.sampled_from(["float64"] * 4 + ["float32"]))
    double, shapes = dtype == "float64", 1 if backend == "jax" else None  # JAX compiles for each shape.
    return Drawn(
        seed=draw(st.integers(0, 10**6)),
        size=draw(st.sampled_from([2, 3, 1, 5, 13][:shapes])),
        pairs=shapes or draw(mostly(8, 1, 60)),
        loss=draw(st.sampled_from(list(LOSSES))),
        residual=draw(mostly(1.0, 0.0, 1e-4)),
        correlation=draw(mostly(0.0, 0.5, 0.95 if double else 0.5)),
        warped=not proximal and draw(mostly(False, True)),
        constraint=constraint,
        distance=draw(mostly(1.0, 0.0, 1e-3, 5.0, None)),
        spread=draw(mostly(0, 1, 3, 6 if double else 2)),
        shift=0.0 if proximal else draw(mostly(0.0, 3.0, 100.0 if double else -2.0)),
        factor=draw(mostly(1.0, 1e-9, 1e9) if double else mostly(1.0, 1e-3, 1e3)),
        offset=draw(mostly(0.0, -1.0, 1e4 if double else 3.0)),
        copies=draw(mostly(1, 3)),
        ordered=draw(st.booleans()),
        form=draw(st.sampled_from([form for form in forms if form not in excluded])),
        layout=draw(mostly("vector", "column", "dict")),
        backend=backend,
        dtype=dtype,
    )
