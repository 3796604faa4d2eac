import gc
import os
import socket
from collections import Counter
from importlib.metadata import version
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

# Tracing makes many objects that last, and collecting among them is wasted time.
gc.set_threshold(200_000, 20, 20)
jax.config.update("jax_enable_x64", True)
# JAX records the call stack of every operation, and under pytest that stack is deep.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def offline(tmp_path_factory, pytestconfig):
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
        cache = pytestconfig.getoption("--compiled") or shared_folder(tmp_path_factory) / "cache"
        patch.setenv("LAWPAL_CACHE_DIR", str(cache))
        yield


def shared_folder(tmp_path_factory):
    """The folder of this run, which each of xdist's workers has its own below."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder


@pytest.fixture(autouse=True, scope="session")
def shared_compiled_code(offline, pytestconfig):
    """What one worker has compiled, the other loads."""
    import lawpal_jax as lp
    from lawpal_jax.numerics.xla import programs

    lp.enable_cache()
    with pytest.MonkeyPatch.context() as patch:
        if not pytestconfig.getoption("--optimised"):  # Its options are slower than these tests'.
            patch.setattr(programs, "_quick_options", lambda: None)
        yield


@pytest.fixture(autouse=True)
def width_check(request):
    """Each Poisson fit would compile the moment filter, for a warning that most tests ignore."""
    from lawpal_jax.fitting.diagnose import widths

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("checks_widths"):
            patch.setattr(widths, "lacks_demographic_variance", lambda _: False)
        yield


@pytest.fixture(autouse=True)
def particles_near_extinction(request):
    """Most test models are tiny, and each would compile a particle smoother for its forecasts."""
    from lawpal_jax.likelihood import few_infected

    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("near_extinction"):
            patch.setattr(few_infected, "can_die_out", lambda _: False)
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


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each executable holds memory maps, of which Linux allows a process 65,530."""
    yield
    from lawpal_jax.numerics.xla.programs import forget_programs

    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        forget_programs()


@pytest.fixture(autouse=True, scope="module")
def usual_room():
    """Shared models come back in each module, and each return would make room for one more."""
    from lawpal_jax.numerics.xla.cache import in_memory

    room = in_memory._recent.room
    yield
    in_memory._recent.room = room


def pytest_configure(config):
    """Workers and subprocesses inherit the environment, and XLA reads it when first used."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if config.option.markexpr == "gpu":  # Several workers share the card.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        config.option.optimised = True
    if config.getoption("--optimised") or hasattr(config, "workerinput"):
        return
    # Most tests compile for seconds and run for a moment. Unoptimised, they take half as long.
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    if version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()


def pytest_ignore_collect(collection_path, config):
    """A machine with a GPU may lack what the other tests import."""
    is_other = collection_path.suffix == ".py" and collection_path.parent.name != "gpu"
    return (config.option.markexpr == "gpu" and is_other) or None


def pytest_addoption(parser):
    parser.addoption(
        "--after-skips", action="store_true", help="Take the last run's skips as slow."
    )
    parser.addoption("--compiled", help="A folder of compiled code, which several runs may share.")
    parser.addoption("--optimised", action="store_true", help="Compile as users do.")
    parser.addoption("--need-data", action="store_true", help="Fail where a data file is missing.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    skipped = config.cache.get("lawpal/skipped", []) if config.getoption("--after-skips") else []
    cases_so_far = Counter()
    for item in items:
        if sweep := item.get_closest_marker("exhaustive_after"):
            cases_so_far[item.function] += 1
            if cases_so_far[item.function] > sweep.args[0]:
                item.add_marker(pytest.mark.exhaustive)
        if item.nodeid in skipped or item.get_closest_marker("exhaustive"):
            item.add_marker(pytest.mark.slow)


def pytest_terminal_summary(terminalreporter, config):
    if hasattr(config, "cache") and not hasattr(config, "workerinput"):
        reports = terminalreporter.stats.get("skipped", [])
        config.cache.set("lawpal/skipped", [report.nodeid for report in reports])
