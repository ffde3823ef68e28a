import os

import pytest
from hypothesis import settings
from pools import close_pools

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Give each xdist worker, with the ranks that it starts, cores of its own. Ranks crawl beside a busy process."""
    if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
        worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
        cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[worker::workers] or cores)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on many ranks are slow on few cores. One worker runs all of a size, so that their pool starts once."""
    for item in items:
        ranks = getattr(item, "callspec", None) and item.callspec.params.get("ranks")
        if ranks and ranks > 3:
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.xdist_group(f"{ranks} ranks"))


@pytest.fixture(autouse=True)
def own_surroundings(tmp_path, monkeypatch):
    """Every test has its own folder and cache, and can reach no real collection."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PCG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PCG_SUITESPARSE_URL", (tmp_path / "no-site").as_uri())
    monkeypatch.delenv("PCG_TRACEBACK", raising=False)


@pytest.fixture(autouse=True, scope="session")
def pools():
    yield
    close_pools()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skip: {report.longrepr[2]}"
    return report
