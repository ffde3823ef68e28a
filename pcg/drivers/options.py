"""The flags of the run command."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pcg.base.command_line import Parser, add_bits_flag, number
from pcg.base.errors import InputError
from pcg.base.words import listed
from pcg.files.formats import read_columns, read_coordinates, read_vectors
from pcg.files.formats.request import Hints
from pcg.files.problems.flags import add_matrix_flags, add_partition_flag, add_reading_flags, hints_from, matrix_recipe
from pcg.files.problems.recipe import Recipe, VectorSource
from pcg.files.record import LEVELS
from pcg.files.record.reader import best_solution, is_hdf5
from pcg.preconditioners import KINDS, Kind, kind_of
from pcg.preconditioners.settings import COARSENINGS, MOST_SWEEPS, Settings
from pcg.solving.method import STOPS
from pcg.space.space import Variant
from pcg.variants import CHOICES, PAPER_VARIANTS
from pcg.variants.given_shifts import GivenShifts
from pcg.variants.loading import load_variants

_EXAMPLES = """\
examples:
  mpiexec -n 8 python -m pcg.drivers.run
      the paper's model problem, for 100 steps
  mpiexec -n 8 python -m pcg.drivers.run --matrix bcsstk03 --scale norm --steps 1200 --record vectors
      the paper's Figure 1, with all that the analysis needs
  mpiexec -n 8 python -m pcg.drivers.run --matrix A.mtx --rhs b.txt --variants hscg --precond auto
      solve your own system; --save-solution x.npy writes x
  mpiexec -n 8 python -m pcg.drivers.run --resume RUN.h5
      go on with a run that a signal has stopped

exit status: 0 done, 1 a tolerance was asked for and not met, 2 bad input or usage"""


def parse_flags(arguments: Sequence[str] | None, earlier: Namespace | None = None) -> Namespace:
    """Parse the flags, each by itself. Those that are not given keep their `earlier` values."""
    return _parser().parse_args(arguments, earlier)


def completed(options: Namespace) -> Namespace:
    """Check that the flags of a new run go together, and fill in the defaults that depend on others."""
    if options.steps is not None and options.maxiter is not None:
        raise InputError("--steps fixes the number of steps, so it cannot go with --maxiter")
    if options.steps is not None and options.stop == "error":
        raise InputError("--steps fixes the number of steps, so it cannot go with --stop error; give --rtol")
    kind = None if options.precond == "none" else kind_of(options.precond)
    if (options.coordinates or options.block_size) and not (kind and kind.takes_near_null):
        flag = "--coordinates" if options.coordinates else "--block-size"
        raise InputError(f"{flag} is only for --precond {_either(lambda kind: kind.takes_near_null)}")
    for name in Settings._fields:
        if getattr(options, f"amg_{name}") is not None and not (kind and kind.takes_settings):
            raise InputError(f"--amg-{name} is only for --precond {_either(lambda kind: kind.takes_settings)}")
    if options.matrix is None:
        options.matrix, options.record = "model", options.record or "vectors"
        if options.steps is None and options.rtol is None and options.maxiter is None and options.stop == "residual":
            options.steps = 100
    if options.steps is not None:
        options.rtol, options.maxiter = 0.0, options.steps
    elif options.rtol is None:
        options.rtol = 1e-8
    options.record = options.record or ("summary" if options.rhs else "errors")
    return options


def variants_from(options: Namespace) -> dict[str, Variant]:
    variants = load_variants(options.variants)
    # Bad shifts are refused before the matrix is read.
    shifts_from(options)
    return variants


def shifts_from(options: Namespace) -> GivenShifts:
    return GivenShifts.checked(options.shift, options.shifts, options.interval, options.variants)


def settings_from(options: Namespace) -> Settings:
    return Settings(options.amg_coarsening or "auto", options.amg_threshold, options.amg_sweeps)


def recipe_from(options: Namespace) -> Recipe:
    return replace(
        matrix_recipe(options),
        solution=options.solution or "random",
        rhs=_vector_source(options, "--rhs", read_columns),
        x0=_vector_source(options, "--x0", _read_guess),
        null_space=_vector_source(options, "--null-space", _read_null_space),
        coordinates=_vector_source(options, "--coordinates", read_coordinates),
        block_size=options.block_size,
        partition=options.partition,
        parallel_read=options.parallel_read,
    )


def _either(fits: Callable[[Kind], bool]) -> str:
    return listed((name for name, kind in KINDS.items() if fits(kind)), "or")


def _vector_source(
    options: Namespace, flag: str, read: Callable[[Path, int, Hints], np.ndarray]
) -> VectorSource | None:
    name = flag.removeprefix("--").replace("-", "_")
    given, variable = getattr(options, name), getattr(options, f"{name}_variable")
    if given is None:
        return None
    hints = replace(hints_from(options), variable=variable, variable_flag=f"{flag}-variable")
    return VectorSource(f"{flag} {given}", partial(read, given), hints, given if flag in ("--rhs", "--x0") else None)


def _read_guess(path: Path, n: int, hints: Hints) -> np.ndarray:
    return best_solution(path) if is_hdf5(path) else read_columns(path, n, hints)


def _read_null_space(given: Path | str, n: int, hints: Hints) -> np.ndarray:
    if given == "constant":
        return np.ones(n)
    if not Path(given).exists():
        raise InputError(f"--null-space takes the word constant or a file, and there is no file {given}")
    vectors = read_vectors(Path(given), n, hints)
    if not vectors.any(axis=1).all():
        raise InputError(f"{given}: a vector of the null space is zero")
    return vectors


def _parser() -> Parser:
    parser = Parser(
        prog="pcg run",
        description="Solve a symmetric positive definite system with variants of CG, and record how they did.",
        epilog=_EXAMPLES,
    )
    add_matrix_flags(parser)

    ranks = parser.add_argument_group("the ranks")
    add_partition_flag(ranks.add_argument)
    ranks.add_argument(
        "--threads",
        metavar="N",
        type=number(int, 1),
        help="of each rank; they change no result (default: OMP_NUM_THREADS, or else its share of the cores)",
    )
    ranks.add_argument(
        "--parallel-read",
        action="store_true",
        help="each rank reads its share of the files (default: only if they are too large for one rank)",
    )

    system = parser.add_argument_group("the vectors")
    source = system.add_mutually_exclusive_group()
    source.add_argument("--rhs", metavar="FILE", type=Path, help="the right-hand side b, or several as columns")
    source.add_argument("--solution", choices=("random", "ones"), help="make b from this x (default: random)")
    system.add_argument(
        "--x0", metavar="FILE", type=Path, help="the first guess, or a run file with one (default: zero)"
    )
    system.add_argument(
        "--null-space", metavar="constant|FILE", help="of a singular matrix: the constant vector, or a file's columns"
    )

    method = parser.add_argument_group("the method")
    method.add_argument(
        "--variants",
        metavar="NAME",
        nargs="+",
        default=list(PAPER_VARIANTS),
        help=f"from {CHOICES}, or your own FILE.py (default: {' '.join(PAPER_VARIANTS)})",
    )
    method.add_argument(
        "--precond",
        metavar=f"{{none,{','.join(KINDS)}}}",
        default="none",
        help="amg is the built-in multigrid; cholesky is a sparse direct solver; auto chooses among those and Jacobi; "
        "TYPE is one of PETSc's, such as gamg, tuned by PETSC_OPTIONS (default: none)",
    )
    method.add_argument(
        "--coordinates", metavar="FILE", type=Path, help="of the nodes, a row each; multigrid needs them for elasticity"
    )
    method.add_argument(
        "--block-size", metavar="N", type=number(int, 1), help="the unknowns of a node, for multigrid (default: found)"
    )
    method.add_argument(
        "--amg-coarsening", choices=COARSENINGS, help="how multigrid chooses its coarse unknowns (default: auto)"
    )
    method.add_argument(
        "--amg-threshold",
        metavar="T",
        type=number(float, 0, 1),
        help="a connection is strong from this share of its row's strongest on (default: 0.2 to 0.4)",
    )
    method.add_argument(
        "--amg-sweeps",
        metavar="N",
        type=number(int, 1, MOST_SWEEPS),
        help="multigrid's smoothing steps, both before and after a coarse correction (default: 1 or 2)",
    )
    method.add_argument(
        "--shift",
        metavar="SIGMA",
        type=number(float, 0),
        help="of gvcg-shifted, for the scaled and preconditioned matrix (default: estimated)",
    )
    method.add_argument(
        "--shifts", metavar="SIGMA", nargs="+", type=number(float, 0), help="the L shifts of deep:L, on the same scale"
    )
    method.add_argument(
        "--interval",
        metavar=("LOW", "HIGH"),
        nargs=2,
        type=number(float, 0),
        help="deep:L takes its Chebyshev points as shifts (default: an estimate of the spectrum)",
    )
    method.add_argument("--reproducible", action="store_true", help="the same bits on any number of ranks")
    add_bits_flag(method.add_argument)
    method.add_argument(
        "--repeats",
        metavar="N",
        type=number(int, 1, 1000),
        default=1,
        help="run each variant N times with other rounding, to tell a real difference from chance (default: 1)",
    )
    stop = method.add_mutually_exclusive_group()
    stop.add_argument("--steps", metavar="N", type=number(int, 0), help="run N steps (default without --matrix: 100)")
    stop.add_argument(
        "--rtol", metavar="R", type=number(float, 0), help="stop at ‖b - Ax‖ <= R ‖b‖ (default with --matrix: 1e-8)"
    )
    method.add_argument(
        "--stop",
        choices=STOPS,
        default="residual",
        help="error: --rtol is on the estimated A-norm of the error, over that of the solution (default: residual)",
    )
    method.add_argument(
        "--refine",
        action="store_true",
        help="at an accuracy limit, start again from the true residual while that gains",
    )
    method.add_argument("--maxiter", metavar="N", type=number(int, 0), help="give up after N steps (default: 10 n)")

    output = parser.add_argument_group("the output")
    output.add_argument(
        "--record",
        choices=LEVELS,
        help="summary: coefficients and norms; errors: also the true residual and the error; rounding: also "
        "ε₁, ε₂ and ‖q‖, measured on the ranks; vectors: also r and x at every step (default: errors; summary with "
        "--rhs; vectors without --matrix)",
    )
    output.add_argument("--out", metavar="RUN.h5", type=Path, help="the run file (default: a new name under runs/)")
    output.add_argument(
        "--save-solution",
        metavar="FILE",
        type=Path,
        help="the x of the last variant that converged, or else of the last one, as .npy, .mtx or text; "
        "it has a column for each right-hand side",
    )
    output.add_argument(
        "--checkpoint-every",
        metavar="SECONDS",
        type=number(float, 0),
        help="write the run file so far this often, so that --resume can go on after a kill",
    )
    output.add_argument(
        "--resume",
        metavar="RUN.h5",
        type=Path,
        help="go on exactly where that run stopped, on any number of ranks; it needs no other flag",
    )
    output.add_argument("--force", action="store_true", help="replace existing files")
    output.add_argument("--json", action="store_true", help="print one JSON object in place of the table")
    add_reading_flags(parser, vectors=True)
    return parser
