"""Hypothesis profiles, chosen with `pytest --hypothesis-profile=NAME`.

"quick" is the default. "long" draws 25 times as many cases, and "fresh" draws that many new ones at each run.
"""

from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile("long", settings.get_profile("quick"), max_examples=1000)
settings.register_profile("fresh", settings.get_profile("long"), derandomize=False)


def pytest_configure(config):
    settings.load_profile(config.getoption("--hypothesis-profile") or "quick")
