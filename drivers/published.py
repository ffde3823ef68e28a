"""gvcg-replaced and deep:L beside PETSc's pipecgrr and pipelcg: python drivers/published.py [SPEC ...]."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from multiprocessing import get_context
from statistics import median_high
from typing import NamedTuple

import numpy as np
from helpers.matrices import STIFFNESS
from scipy import sparse
from tabulate import tabulate

from pcg.base.command_line import DONE, Parser, number, serial_command
from pcg.base.cores import usable_cores
from pcg.base.progress import progress
from pcg.files.problems.problem import load_rows
from pcg.files.problems.recipe import Recipe
from pcg.files.problems.reference import random_solution
from pcg.matrices.rows import RowBlock
from pcg.parallel.comm import ALONE
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners import built_in
from pcg.preconditioners.petsc import held
from pcg.solving.engine import Engine
from pcg.solving.method import Method, Tolerances
from pcg.solving.systems.reduced import ReducedSystem
from pcg.solving.trials import largest_eigenvalue
from pcg.space.operators import Operator, stored_operator
from pcg.variants import DEPTHS
from pcg.variants.given_shifts import GivenShifts

SPECS = ["bcsstk03", *STIFFNESS, "poisson2d:100", "poisson3d:24", "diffusion3d:20"]
VARIANTS = ("gvcg-replaced", "deep:2", "deep:3", "deep:5")
RTOL, MOST_STEPS = 1e-8, 20_000
# PETSc's true residual is computed once its own norm is this close to the tolerance.
_NEAR = 100


class System(NamedTuple):
    spec: str
    has_jacobi: bool
    sides: int
    variants: Sequence[str]


class Race(NamedTuple):
    """The median steps to the tolerance, which are infinite if most solves did not reach it."""

    ours: float
    theirs: float

    def cell(self) -> str:
        return " / ".join("-" if steps == math.inf else f"{steps:,}" for steps in self)


def races_on(system: System) -> list[Race]:
    A = load_rows(Recipe(system.spec), ALONE).csr
    A = A / _norm(A)
    sides = [A @ random_solution(range(A.shape[0]), seed, np.dtype(float)) for seed in range(system.sides)]
    factors = sparse.diags_array(A.diagonal() ** -0.5)
    interval = 0.0, _norm(factors @ A @ factors) if system.has_jacobi else 1.0
    # With no check of the answer, both stop at the same residual.
    reduced = ReducedSystem(_operator(A))
    M = built_in("jacobi", reduced) if system.has_jacobi else None
    races = []
    for variant in system.variants:
        engine = Engine(reduced, Method(variant, Tolerances(RTOL, 0, MOST_STEPS), M, GivenShifts(interval=interval)))
        with warnings.catch_warnings(action="ignore"):
            results = (engine.solve(b) for b in sides)
            ours = _median((each.iterations if each.converged else math.inf for each in results), len(sides))
        theirs = (petscs_steps(A, b, variant, system.has_jacobi, interval) for b in sides)
        races.append(Race(ours, _median(theirs, len(sides))))
    return races


def _operator(A: sparse.sparray) -> Operator:
    return stored_operator(RowBlock.from_whole(sparse.csr_array(A), reorder=False))


def _norm(A: sparse.sparray) -> float:
    return largest_eigenvalue(_operator(A))


def _median(steps: Iterator[float], count: int) -> float:
    """Take the median of so many, but run no more solves once most have failed."""
    found: list[float] = []
    for each in steps:
        found.append(each)
        if 2 * found.count(math.inf) > count:
            return math.inf
    return median_high(found)


def petscs_steps(A: sparse.csr_array, b: np.ndarray, variant: str, jacobi: bool, interval: Sequence[float]) -> float:
    """Count the steps of the variant's counterpart until its true residual meets the tolerance."""
    petsc = load_petsc("the comparison")
    options: dict[str, object] = {"ksp_type": "pipecgrr", "ksp_norm_type": "unpreconditioned"}
    if variant in DEPTHS:
        options = {"ksp_type": "pipelcg", "ksp_norm_type": "natural", "ksp_pipelcg_pipel": DEPTHS[variant]}
        options |= {"ksp_pipelcg_lmin": interval[0], "ksp_pipelcg_lmax": interval[1]}
    for name, value in (options | {"pc_type": "jacobi" if jacobi else "none", "ksp_max_it": MOST_STEPS}).items():
        petsc.Options()[name] = value
    with ExitStack() as scope:
        arrays = A.indptr.astype(petsc.IntType), A.indices.astype(petsc.IntType), A.data
        mat = held(petsc.Mat().createAIJ(A.shape, csr=arrays, comm=petsc.COMM_SELF), scope)
        (x, rhs), norms = (held(vector, scope) for vector in mat.createVecs()), list[float]()
        rhs.setArray(b)

        def is_met(ksp: object, step: int, norm: float) -> bool:
            norms.append(norm)
            is_near = norm <= _NEAR * RTOL * norms[0]
            return is_near and np.linalg.norm(b - A @ x.getArray(readonly=True)) <= RTOL * np.linalg.norm(b)

        ksp = held(petsc.KSP().create(petsc.COMM_SELF), scope)
        ksp.setOperators(mat)
        ksp.setFromOptions()
        ksp.setConvergenceTest(lambda *state: petsc.KSP.ConvergedReason.CONVERGED_RTOL if is_met(*state) else 0)
        ksp.solve(rhs, x)
        # pipelcg's x is a step ahead of its count.
        return ksp.getIterationNumber() + (variant in DEPTHS) if ksp.getConvergedReason() > 0 else math.inf


def summary(races: Sequence[Race]) -> str:
    ratios = [race.ours / race.theirs for race in races if max(race) < math.inf]
    alone = [sum(race[side] < race[1 - side] == math.inf for race in races) for side in (0, 1)]
    mean = f"{np.exp(np.log(ratios).mean()):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}" if ratios else "-"
    return f"our steps over PETSc's: {mean}; only ours converges on {alone[0]}, and only PETSc's on {alone[1]}"


@serial_command
def main(arguments: Sequence[str]) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("specs", metavar="SPEC", nargs="*", default=SPECS)
    parser.add_argument("--sides", type=number(int, 1), default=5, help="right-hand sides (default: 5)")
    parser.add_argument("--variants", nargs="+", choices=[VARIANTS[0], *DEPTHS], default=VARIANTS)
    options = parser.parse_args(arguments)
    systems = [
        System(spec, jacobi, options.sides, options.variants) for spec in options.specs for jacobi in (False, True)
    ]
    with get_context("spawn").Pool(usable_cores()) as pool:
        table = list(progress(pool.imap(races_on, systems), total=len(systems)))
    rows = [
        [system.spec, "Jacobi" if system.has_jacobi else "none", *(race.cell() for race in races)]
        for system, races in zip(systems, table, strict=True)
    ]
    print(f"Median steps to {RTOL:g}, ours / PETSc's\n")
    print(tabulate(rows, ["matrix", "M", *options.variants], "github", disable_numparse=True), end="\n\n")
    for variant, races in zip(options.variants, zip(*table, strict=True), strict=True):
        print(f"{variant}: {summary(races)}")
    return DONE


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
