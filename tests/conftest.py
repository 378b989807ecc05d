import contextlib
import locale
import signal
import tempfile

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """The tests' networks stay out of the user's cache, where they would push out the user's own."""
    folder, patch = tempfile.TemporaryDirectory(prefix="hcopt-networks-"), pytest.MonkeyPatch()
    patch.setenv("HCOPT_NETWORK_CACHE", folder.name)
    config.add_cleanup(folder.cleanup)
    config.add_cleanup(patch.undo)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    _load_opendss()


def _load_opendss():
    """It sets the locale of the process that loads it, to one that SCIP's reader then fails to restore."""
    before = locale.setlocale(locale.LC_ALL)
    with contextlib.suppress(ImportError):
        import opendssdirect  # noqa: F401
    locale.setlocale(locale.LC_ALL, before)


@pytest.fixture
def unscreened(monkeypatch):
    """`certify` starts from the network as built, so its proof has to find the plan too."""
    from hcopt.screening import MaxEvaluations

    monkeypatch.setattr("hcopt.api.certify.MaxEvaluations", lambda _count: MaxEvaluations(0))
