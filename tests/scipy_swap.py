"""A pytest plugin that puts pcg.cg in the place of SciPy's, and keeps only the tests that call it."""

import os
from functools import partial, update_wrapper

from scipy._lib import _array_api
from scipy.sparse.linalg import _isolve

import pcg

theirs = _isolve.cg
_isolve.cg = update_wrapper(partial(pcg.cg, variant=os.environ["PCG_SWAPPED_VARIANT"]), pcg.cg)
# Newer versions look each solver up in this table, to learn which array libraries to test it with.
if theirs in (table := getattr(_array_api, "xp_capabilities_table", {})):
    table[_isolve.cg] = table[theirs]


def pytest_collection_modifyitems(items):
    def calls_ours(item):
        values = item.callspec.params.values() if hasattr(item, "callspec") else ()
        return any(getattr(value, "solver", value) is _isolve.cg for value in values)

    items[:] = filter(calls_ours, items)
