"""A hierarchy in numbers, as it is printed and recorded."""

from typing import NamedTuple

from tabulate import tabulate


class Summary(NamedTuple):
    """The tuples have a value for each level, from the finest."""

    rows: tuple[int, ...]
    nonzeros: tuple[int, ...]
    ranks: tuple[int, ...]  # those that hold any of its rows
    block_size: int
    modes: int  # the number of near-null vectors, by its name in the run file
    solves_last_level: bool  # or only smooths it
    set_up_seconds: float
    coarsening: str
    # The nonzeros of all levels over those of the first, where a complex entry counts as four real ones.
    complexity: float

    def __str__(self) -> str:
        levels = [[index, *level] for index, level in enumerate(zip(self.rows, self.nonzeros, self.ranks, strict=True))]
        last = "solved directly" if self.solves_last_level else "only smoothed"
        return (
            f"{tabulate(levels, ['level', 'rows', 'nonzeros', 'ranks'], intfmt=',')}\n"
            f"{self.coarsening} coarsening, complexity {self.complexity:.2f}, block size {self.block_size}, "
            f"near-null vectors {self.modes}; the last level is {last}"
        )
