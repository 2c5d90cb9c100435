"""Tensors on the CPU, which NumPy views so that they get the compiled kernels."""

import numpy as np
import pytest
import scipy.sparse

from optkit import LinearObjective, minimize
from tests.backends.problems import FORMS, data

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")


def tensor(matrix):
    torch.set_num_threads(1)
    if not scipy.sparse.issparse(matrix):
        return torch.from_numpy(matrix)
    parts = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    return torch.sparse_csr_tensor(*parts, matrix.shape, check_invariants=False)


@pytest.mark.parametrize("form", FORMS)
def test_a_fit_takes_numpy_s_very_steps_on_the_same_memory(form):
    X, y = data(form, n=30_000)
    objective = LinearObjective(tensor(X), tensor(y))
    result = minimize(objective)
    assert torch.equal(result.x, torch.from_numpy(minimize(LinearObjective(X, y)).x))
    viewed = objective.run_traits.on_host()[0]._model.rows.plain().matrix
    assert np.shares_memory(*(own.data if form == "csr" else own for own in (viewed, X)))


def test_a_loss_written_for_pytorch_gets_tensors():
    class Softplus:
        def value(self, z, y):
            return torch.nn.functional.softplus(-y * z)

        def derivative(self, z, y):
            return -y * torch.sigmoid(-y * z)

    X, y = data("csr")
    result = minimize(LinearObjective(tensor(X), y, Softplus()))
    assert result.fun == pytest.approx(minimize(LinearObjective(X, y)).fun)


def test_the_hessian_of_sparse_data_needs_no_dense_rows(monkeypatch):
    rng, n = np.random.default_rng(0), 50
    columns = np.sort(rng.choice(40, (n, 2)) + np.array([0, 40]), axis=1).ravel()
    near = scipy.sparse.csr_array((rng.random(2 * n), columns, 2 * np.arange(n + 1)))
    far = scipy.sparse.csr_array((near.data, near.indices.astype(np.int64), near.indptr), shape=(n, 10**6))
    rows = LinearObjective(tensor(far), np.arange(n) % 2)._model.rows
    monkeypatch.setattr(type(rows.matrix), "toarray", None)
    np.testing.assert_allclose(rows.row_gram(), (near @ near.T).toarray())
    narrow = LinearObjective(tensor(near), np.arange(n) % 2)._model.rows
    np.testing.assert_allclose(narrow._gram(torch.ones(n).double())[:-1, :-1], (near.T @ near).toarray())
