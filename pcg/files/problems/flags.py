"""The flags by which a command is told its matrix."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from pcg.base.command_line import number
from pcg.files.formats.request import Hints
from pcg.files.problems.generators import GENERATORS
from pcg.files.problems.recipe import Recipe
from pcg.files.problems.scaling import SCALINGS
from pcg.matrices.compact import PARTITIONS


def add_matrix_flags(parser: ArgumentParser, required: bool = False) -> None:
    group = parser.add_argument_group("the matrix")
    group.add_argument(
        "--matrix",
        metavar="SPEC",
        required=required,
        help=f"a file, a SuiteSparse name (HB/bcsstk03, bcsstk03), or one of {GENERATORS}"
        + ("" if required else " (default: model)"),
    )
    group.add_argument(
        "--scale",
        choices=SCALINGS,
        default="none",
        help="norm: to ‖A‖ = 1; diagonal: to D^(-1/2) A D^(-1/2), then to ‖A‖ = 1 (default: none)",
    )
    group.add_argument(
        "--seed", metavar="S", type=number(int, 0, 2**63 - 1), default=0, help="of all that is random (default: 0)"
    )


def add_reading_flags(parser: ArgumentParser, vectors: bool = False) -> None:
    group = parser.add_argument_group("if a file is ambiguous, the message names one of these")
    group.add_argument("--variable", metavar="NAME", help="the matrix, in a file that holds several")
    if vectors:
        group.add_argument(
            "--rhs-variable", metavar="NAME", help="the same for --rhs; for a table's columns, NAME,NAME or all"
        )
        group.add_argument("--x0-variable", metavar="NAME", help="the same for --x0")
        group.add_argument("--null-space-variable", metavar="NAME", help="the same for --null-space")
        group.add_argument("--coordinates-variable", metavar="NAME", help="the same for --coordinates")
    group.add_argument("--index-base", type=int, choices=(0, 1), help="the first index of a text file")
    group.add_argument("--layout", choices=("triplets", "table"), help="of a text file with 3 to 5 columns")
    group.add_argument("--decimal", choices=("point", "comma"), help="the decimal mark, where a file leaves it open")
    group.add_argument("--precision", choices=("single", "double"), help="of PETSc's binary files")


def add_partition_flag(add_argument: Callable[..., object]) -> None:
    add_argument(
        "--partition",
        choices=PARTITIONS,
        default="rows",
        help="compact: cut a grid into boxes, and any other matrix by METIS, for fewer ghosts on many ranks "
        "(default: rows)",
    )


def hints_from(options: Namespace) -> Hints:
    return Hints(options.variable, options.index_base, options.layout, options.decimal, options.precision)


def matrix_recipe(options: Namespace) -> Recipe:
    """Build a recipe from the flags that `add_matrix_flags` and `add_reading_flags` add."""
    return Recipe(options.matrix, options.scale, options.seed, hints=hints_from(options))
