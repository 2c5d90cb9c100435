"""Hypothesis profiles, chosen with `pytest --hypothesis-profile=NAME`.

"quick" is the default, and CI also runs "full". "long" draws 1,000 cases, and "fresh" that many new ones.
"""

import gc
from contextlib import suppress

from hypothesis import HealthCheck, settings

# Hypothesis mixes the constants of every imported module into its draws, so seeded draws would change with
# the order of the tests and with any edit. It has no setting for this, so its pool of them is kept empty.
with suppress(ImportError):  # The oldest versions have no such pool.
    from hypothesis.internal.conjecture import providers

    providers._get_local_constants = lambda: providers._local_constants

settings.register_profile(
    "quick",
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("full", settings.get_profile("quick"), max_examples=40)
settings.register_profile("long", settings.get_profile("quick"), max_examples=1000)
settings.register_profile("fresh", settings.get_profile("long"), derandomize=False)


def pytest_configure(config):
    settings.load_profile(config.getoption("--hypothesis-profile") or "quick")


def pytest_collection_finish():
    gc.freeze()  # Every full collection would otherwise walk through all the libraries and all the tests.
