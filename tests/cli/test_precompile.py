from functools import cache

from numba import typeof
from numba.core.caching import NullCache

from optkit._cli import precompile
from optkit._linear.rows.compiled import CompiledRows
from optkit.io._libsvm_kernel import scan


def test_the_command_compiles_the_reader_and_fits_every_loss_on_every_layout(cli, monkeypatch):
    fitted = set()

    def record(objective, options):  # The fits themselves would compile for a minute.
        model = objective._model
        assert isinstance(model.rows, CompiledRows)
        fitted.add((type(model.loss), typeof(model.rows.matrix)))

    monkeypatch.setattr(precompile, "random_array", cache(precompile.random_array))
    monkeypatch.setattr(precompile, "minimize", record)
    monkeypatch.setattr(precompile, "uninterrupted", lambda result: result)
    assert cli("compile") == (0, "", "")
    assert scan.signatures
    assert len(fitted) == len(precompile.LOSSES) * 3 * 2  # CSR, C and F order; float64 and float32.


def test_the_command_fails_if_it_cannot_keep_what_it_compiles(cli, monkeypatch):
    monkeypatch.setattr(scan, "_cache", NullCache())
    assert "NUMBA_CACHE_DIR" in cli("compile").error
