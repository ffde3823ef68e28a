import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_surroundings(tmp_path, monkeypatch):
    """Every test has its own folder and cache, and can reach no real collection."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PCG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PCG_SUITESPARSE_URL", (tmp_path / "no-site").as_uri())
    monkeypatch.delenv("PCG_TRACEBACK", raising=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skip: {report.longrepr[2]}"
    return report
