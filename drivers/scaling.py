"""Strong and weak scaling on 1, 2, 4, ... P ranks: mpiexec -n P python drivers/scaling.py.

analysis/cost_model.py draws the result, and calibrates the cost model on it.
"""

import os
import sys
from argparse import Namespace
from collections import defaultdict
from pathlib import Path

from pcg.analysis.cost_model import Measurement
from pcg.analysis.step_profile import StepProfile, halo_cost, profile_steps
from pcg.base.command_line import DONE, Parser, number
from pcg.base.outputs import as_json, prepare_output, write_text
from pcg.base.words import in_seconds
from pcg.drivers.launch import on_all_ranks
from pcg.files.problems.flags import add_partition_flag
from pcg.files.problems.generators import GRID_DIMENSIONS, generate
from pcg.parallel.comm import ALONE, Comm, as_mpi, meet, together
from pcg.parallel.network import reduction_seconds
from pcg.preconditioners import built_in
from pcg.preconditioners.multigrid.profile import profile_levels
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.operators import Operator, stored_operator
from pcg.variants import BUILT_IN, CHOICES, PAPER_VARIANTS

_TINY_SIDE = 4
_TURNS = 7


def measure(specs: dict[str, str], comm: Comm, steps: int, options: Namespace) -> list[Measurement]:
    """One for each kind. They take turns, or a change in the machine's speed would pass for an effect of size."""
    multigrid, variants = options.precond == "amg", list(dict.fromkeys([*PAPER_VARIANTS, *options.variants]))
    matrices = {kind: stored_operator(generate(spec, 0, comm, options.partition)) for kind, spec in specs.items()}
    hierarchies = {kind: built_in("amg", ReducedSystem(matrix)) for kind, matrix in matrices.items() if multigrid}
    turns: defaultdict[tuple[str, str], list[StepProfile]] = defaultdict(list)
    for _ in range(_TURNS):
        for name in variants:
            for kind, matrix in matrices.items():
                turns[kind, name].append(profile_steps(matrix, BUILT_IN[name], steps, hierarchies.get(kind)))
    measurements = []
    for kind, matrix in matrices.items():
        profiles = {name: _median(turns[kind, name]) for name in variants}
        measurements.append(_measurement(kind, specs[kind], matrix, profiles))
        if multigrid:
            measurements[-1]["levels"] = profile_levels(hierarchies[kind], steps)
    return measurements


def _median(profiles: list[StepProfile]) -> StepProfile:
    return sorted(profiles, key=lambda profile: profile["seconds"])[len(profiles) // 2]


def _measurement(kind: str, spec: str, matrix: Operator, profiles: dict[str, StepProfile]) -> Measurement:
    comm = matrix.domain.comm
    halo_seconds, halo_bytes = halo_cost(matrix.stored)
    times = ", ".join(f"{name} {in_seconds(profile['seconds'])}" for name, profile in profiles.items())
    print(f"{kind}, {spec} on {comm.size}: {times}", flush=True)
    return {
        "kind": kind,
        "matrix": spec,
        "n": matrix.domain.n,
        "ranks": comm.size,
        "link_delay": float(os.environ.get("PCG_LINK_DELAY_MS", 0)) / 1000,
        "reduction_seconds": reduction_seconds(comm),
        "halo_seconds": halo_seconds,
        "halo_bytes": halo_bytes,
        "variants": profiles,
    }


def main(world: Comm) -> int:
    parser = Parser(description=__doc__)
    parser.add_argument("--grid", choices=GRID_DIMENSIONS, default="diffusion3d")
    parser.add_argument("--side", type=number(int, 8), default=128, help="of the grid on one rank (default: 128)")
    parser.add_argument("--steps", type=number(int, 1), default=30)
    parser.add_argument("--precond", choices=("none", "amg"), default="none")
    parser.add_argument(
        "--variants",
        metavar="NAME",
        nargs="+",
        choices=BUILT_IN,
        default=[],
        help=f"beside the paper's, from {CHOICES}",
    )
    add_partition_flag(parser.add_argument)
    parser.add_argument("--out", type=Path, default=Path("runs/scaling.json"))
    options = parser.parse_args()
    with together(world):
        if world.rank == 0:
            prepare_output(options.out)

    results = measure({"tiny": f"{options.grid}:{_TINY_SIDE}"}, ALONE, 2, options)
    powers_of_two = {2**power for power in range(world.size.bit_length())}
    for ranks in sorted(powers_of_two | {world.size}):
        group = world if world is ALONE else as_mpi(world).Split(world.rank < ranks)
        if world.rank < ranks:
            weak_side = round(options.side * ranks ** (1 / GRID_DIMENSIONS[options.grid]))
            specs = {"strong": f"{options.grid}:{options.side}", "weak": f"{options.grid}:{weak_side}"}
            results += measure(specs, group, options.steps, options)
        meet(world)
    if world.rank == 0:
        write_text(options.out, as_json(results))
    print(f"next: python analysis/cost_model.py {options.out}")
    return DONE


if __name__ == "__main__":
    sys.exit(on_all_ranks(main))
