"""The C extension; everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "pcg.kernels._compiled",
            sources=sorted(glob("pcg/kernels/c/*.c")),
            depends=sorted(glob("pcg/kernels/c/*.h")),
            # A fused multiply-add would round differently from the formulas.
            extra_compile_args=["-O3", "-std=c11", "-ffp-contract=off", "-fno-fast-math"],
            # Without a compiler the NumPy fallback runs, and says so.
            optional=True,
        )
    ]
)
