"""SciPy's file readers, called in the way that every supported version accepts without a warning."""

import inspect
from functools import partial

import scipy.io

# SciPy 1.18 warns unless the kind of sparse result is named, and versions before 1.15 have no such argument.
_AS_ARRAY = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}

mmread = partial(scipy.io.mmread, **_AS_ARRAY)
loadmat = partial(scipy.io.loadmat, **_AS_ARRAY)
