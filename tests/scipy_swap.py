"""A pytest plugin that puts pcg.cg in the place of SciPy's, and keeps only the tests that call it."""

import os
from functools import partial, update_wrapper

from scipy.sparse.linalg import _isolve

import pcg

_isolve.cg = update_wrapper(partial(pcg.cg, variant=os.environ["PCG_SWAPPED_VARIANT"]), pcg.cg)


def pytest_collection_modifyitems(items):
    def calls_ours(item):
        values = item.callspec.params.values() if hasattr(item, "callspec") else ()
        return any(getattr(value, "solver", value) is _isolve.cg for value in values)

    items[:] = filter(calls_ours, items)
