"""Sequences of systems, beside PETSc: mpiexec -n 2 python drivers/sequences.py [NAME[:SIZE] ...].

Every system is solved to a residual of 1e-8, or 1e-6 for a structure. The contenders take turns, on one rank and then
on all.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from helpers.benchmark_tables import Row, print_heading, print_table, spread
from helpers.contenders import HAS_PETSC
from helpers.race import MUMPS, OUR_PC, is_available
from helpers.sequence_problems import (
    Sequence,
    long_heat,
    short_heat,
    slow_change,
    softening_rubber,
    thickening_roof,
    topology,
)
from helpers.sequence_race import OurSetUps, OurSolver, PetscKsp, Start, Turn, memory_of, take_turn
from helpers.turns import one_rank_then_all, start_petsc

from pcg.base.command_line import DONE, Parser, number
from pcg.base.errors import InputError
from pcg.base.resources import in_bytes
from pcg.base.words import in_seconds
from pcg.drivers.launch import on_all_ranks
from pcg.parallel.comm import Comm, together

_OURS, _REMEMBERED = "pcg.Solver", 12
_GAMG = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}
_MUMPS = {**MUMPS, "ksp_initial_guess_nonzero": False}
_FISCHER = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": f"2,{_REMEMBERED}"}


class Case(NamedTuple):
    make: Callable[[int], Sequence]
    size: int
    turns: int
    precond: str
    remember: int | None
    # PETSc's options for its own preconditioner, and those that hold for ours too.
    peer: Mapping[str, object]
    guess: Mapping[str, object] = {}


CASES = {
    "short-heat": Case(short_heat, 100, 25, "jacobi", 0, {"pc_type": "jacobi"}),
    "long-heat": Case(long_heat, 50, 5, "amg", _REMEMBERED, _GAMG, _FISCHER),
    "slow-change": Case(slow_change, 60, 5, "amg", 0, _GAMG),
    "topology": Case(topology, 60, 9, "amg", 0, {**_GAMG, "pc_gamg_threshold": 0.02}),
    "rubber": Case(softening_rubber, 100, 3, "auto", None, _MUMPS),
    "roof": Case(thickening_roof, 80, 3, "auto", None, _MUMPS),
}


def contenders(case: Case, sequence: Sequence) -> dict[str, Start]:
    found: dict[str, Start] = {_OURS: partial(OurSolver, case.precond, case.remember)}
    if case.precond == "auto":
        found["remember=0"] = partial(OurSolver, "auto", 0)
    elif len(sequence.matrices) > 1:
        found["a new Solver each time"] = OurSetUps
    if is_available("mumps") if case.peer is _MUMPS else HAS_PETSC:
        found["PETSc"] = partial(PetscKsp, {**case.peer, **case.guess})
    if HAS_PETSC and case.precond == "amg":
        found["PETSc's cg with our PC"] = partial(PetscKsp, {**OUR_PC, **case.guess})
    return found


def rows_of(case: Case, sequence: Sequence, comm: Comm, repeats: int) -> Iterator[Row]:
    starts = contenders(case, sequence)
    turns = [{name: take_turn(start, sequence, comm) for name, start in starts.items()} for _ in range(repeats)]
    for name in starts:
        own = [turn[name] for turn in turns]
        yield {
            "contender": name,
            "time": spread([each.seconds for each in own]),
            "over ours": f"{np.median([turn[name].seconds / turn[_OURS].seconds for turn in turns]):.2f}",
            "steps": own[0].steps,
            "set-up": in_seconds(float(np.median([each.set_up for each in own]))),
            "first, median and dearest update": _updates(own),
            "worst residual": f"{max(each.residual for each in own):.1e}",
        }


def _updates(turns: list[Turn]) -> str:
    seconds = np.median([turn.updates for turn in turns], axis=0)
    return ", ".join(map(in_seconds, (seconds[0], np.median(seconds), seconds.max()))) if len(seconds) else ""


def _parsed(spec: str) -> Case:
    name, _, size = spec.partition(":")
    if name not in CASES or (size and not (size.isdecimal() and int(size) >= 8)):
        raise InputError(
            f"{spec!r} is not one of {', '.join(CASES)}, which may have a size of at least 8, as in topology:20"
        )
    return CASES[name]._replace(size=int(size)) if size else CASES[name]


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("sequences", metavar="NAME[:SIZE]", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=number(int, 1), help="turns; by default more for a shorter sequence")
    options = parser.parse_args()

    start_petsc()
    rows: list[Row] = []
    memories: list[Row] = []
    for spec, case in {spec: _parsed(spec) for spec in options.sequences}.items():
        with together(world):
            made = case.make(case.size) if world.rank == 0 else None
        sequence = world.bcast(made)
        assert sequence
        for comm in one_rank_then_all(spec):
            heading: Row = {"sequence": spec, "rows": len(sequence.loads[0]), "ranks": comm.size}
            rows += [heading | row for row in rows_of(case, sequence, comm, options.repeats or case.turns)]
            if len(sequence.matrices) > 1:
                new, updated = memory_of(contenders(case, sequence)[_OURS], sequence, comm)
                memories.append(heading | {"new": in_bytes(new), "updated": in_bytes(updated)})
    if world.rank == 0:
        print_heading()
        print_table("Whole sequences, from CSR rows to the answers; under 1, pcg's Solver loses", rows)
        print_table("The memory that the Solver holds between solves", memories)
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
