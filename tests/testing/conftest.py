from contextlib import suppress

import pytest

from optkit.testing import _falsify


class _Failed(BaseException):
    pass


@pytest.fixture
def unshrunk(monkeypatch):
    """A check reports the first case that fails, and spends no time on making it smaller."""
    shrink = _falsify._shrink

    def draw(strategy, fails, *settings):
        def stop_at_a_failure(case):
            if fails(case):
                raise _Failed

        with suppress(_Failed):
            shrink(strategy, stop_at_a_failure, *settings)

    monkeypatch.setattr(_falsify, "_shrink", draw)
