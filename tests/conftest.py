import os
import socket

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def offline(tmp_path_factory):
    """Only loopback can be reached, and nothing is written to the user's cache."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *args, **kwargs):
        if host not in ("127.0.0.1", "localhost", "::1", "", None):
            raise socket.gaierror("Tests do not reach the internet.")
        return resolve(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket, "getaddrinfo", loopback_only)
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        patch.setenv("LAWPAL_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    from lawpal_jax.catalog.datasets import DataUnavailableError

    try:
        return (yield)
    except DataUnavailableError as error:
        if item.config.getoption("--need-data"):
            raise
        pytest.skip(str(error))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Each executable holds memory maps, of which a process has a limited number."""
    yield
    from lawpal_jax.numerics.xla.programs import forget_programs

    forget_programs()


def pytest_addoption(parser):
    parser.addoption(
        "--after-skips", action="store_true", help="Take the last run's skips as slow."
    )
    parser.addoption("--need-data", action="store_true", help="Fail where a data file is missing.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    skipped = config.cache.get("lawpal/skipped", []) if config.getoption("--after-skips") else []
    for item in items:
        if item.nodeid in skipped:
            item.add_marker(pytest.mark.slow)


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "cache") and not hasattr(config, "workerinput"):
        reports = terminalreporter.stats.get("skipped", [])
        config.cache.set("lawpal/skipped", [report.nodeid for report in reports])
