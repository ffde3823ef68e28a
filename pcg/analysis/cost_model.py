"""A model of a step's time: bytes over a rate, halos, and reductions of log2(ranks) latencies each."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, cycle, pairwise
from typing import NamedTuple, NotRequired, TypedDict

import numpy as np

from pcg.analysis.step_profile import StepProfile
from pcg.base.errors import InputError
from pcg.preconditioners.multigrid.hierarchy import DIRECT_UNKNOWNS
from pcg.preconditioners.multigrid.placement import Values, gain_on_one_rank, most_ranks

_LATENCIES = np.geomspace(1e-8, 1, 1601)
Seconds = np.ndarray | float


class Measurement(TypedDict):
    """One entry of the list that drivers/scaling.py writes."""

    kind: str  # "tiny", "strong" or "weak"
    matrix: str
    n: int
    ranks: int
    link_delay: float
    reduction_seconds: float
    halo_seconds: float
    halo_bytes: int
    variants: dict[str, StepProfile]
    # With multigrid. The variants' steps then include its cycle.
    levels: NotRequired[list[dict[str, float]]]


class VariantCost(NamedTuple):
    sweep_bytes: float  # a row, outside the product's pass
    product_bytes: float  # a row, in it
    rates: dict[float, float]  # bytes a second on one rank with all at work, by its rows; caches make it vary
    overhead: float  # seconds a step on a tiny problem
    reductions: float
    hidden_reductions: float  # at most one, which runs beside the product
    depth: float = 1  # the steps over which that one runs

    def seconds_per_byte(self, rows: Values) -> Values:
        """Return the time to move one byte of each row, on a rank with that many rows."""
        return rows / np.interp(rows, list(self.rates), list(self.rates.values()))

    def step_seconds(self, rows: float, reduction: Seconds, halo: Seconds = 0.0, cycle: Seconds = 0.0) -> np.ndarray:
        """Predict the time of a step.

        A product overlaps its halo, and a started reduction overlaps both of them and a cycle. Everything else runs in
        turn. In a deep pipeline the reduction has the whole of the next steps too.
        """
        seconds_per_byte = self.seconds_per_byte(rows)
        product = np.maximum(self.product_bytes * seconds_per_byte, halo)
        rest = self.overhead + self.sweep_bytes * seconds_per_byte
        hidden = (self.hidden_reductions * reduction - (self.depth - 1) * rest) / self.depth
        exposed = (self.reductions - self.hidden_reductions) * reduction
        return rest + np.maximum(product + cycle, hidden) + exposed


class LevelCost(NamedTuple):
    """A smoothed level of a multigrid cycle. The last of a model's stands for all deeper ones."""

    bytes: float  # a row
    entries: float  # a row
    products: int  # each has a halo, unless one rank holds the level
    coarsening: float  # its rows over the next level's


@dataclass(frozen=True)
class CostModel:
    variants: dict[str, VariantCost]
    latency: float  # of one message, and so of one round of a reduction
    seconds_per_halo_byte: float
    levels: tuple[LevelCost, ...] = ()

    @classmethod
    def calibrated(cls, measurements: Sequence[Measurement]) -> "CostModel":
        """Fit the model to the runs with the most ranks, and to the tiny one."""
        tiny = next(entry for entry in measurements if entry["kind"] == "tiny")
        ranks = max(entry["ranks"] for entry in measurements)
        largest = sorted((entry for entry in measurements if entry["ranks"] == ranks), key=lambda entry: entry["n"])
        large = largest[-1]
        if large["ranks"] == 1:
            raise InputError("the model needs a scaling run on at least 2 ranks, to measure the latency")
        rows = large["n"] / large["ranks"]
        levels = large.get("levels", [])
        cycle_bytes = sum(level["bytes"] for level in levels) / ranks
        variants = {
            name: VariantCost(
                (step["bytes"] - max(step["product_bytes"], cycle_bytes)) / rows,
                max(step["product_bytes"] - cycle_bytes, 0) / rows,
                {entry["n"] / entry["ranks"]: _rate(entry["variants"][name]) for entry in largest},
                tiny["variants"][name]["seconds"],
                step["reductions"],
                min(step["started_reductions"], 1),
                max(step["in_flight"], 1),
            )
            for name, step in large["variants"].items()
        }
        latency = large["reduction_seconds"] / _rounds(large["ranks"])
        costs = tuple(_level_cost(level, coarser) for level, coarser in pairwise(levels))
        return cls(variants, latency, max(large["halo_seconds"] - latency, 0) / large["halo_bytes"], costs)

    def step_seconds(
        self, variant: str, n: float, ranks: int, halo_bytes: float, latency: Seconds | None = None
    ) -> np.ndarray:
        cost = self.variants[variant]
        if latency is None:
            latency = self.latency
        halo = latency + halo_bytes * self.seconds_per_halo_byte if ranks > 1 else 0.0
        levels = self._cycle_seconds(cost, n, ranks, halo_bytes, latency)
        return cost.step_seconds(n / ranks, latency * _rounds(ranks), halo, levels)

    def _cycle_seconds(self, cost: VariantCost, n: float, ranks: int, halo_bytes: float, latency: Seconds) -> Seconds:
        """Predict the time of a cycle.

        Each level takes the longer of its memory traffic and its halos. Levels move to fewer ranks as in a solve, and
        their vectors must then travel there and back.
        """
        seconds: Seconds = 0.0
        holders: Values = ranks
        rows, per_byte = n, self.seconds_per_halo_byte
        for level, coarser in pairwise(chain(self.levels, cycle(self.levels[-1:]))):
            if rows <= DIRECT_UNKNOWNS:
                break
            share = rows / holders / (n / ranks)
            halo = np.where(holders > 1, latency + halo_bytes * share ** (2 / 3) * per_byte, 0.0)
            seconds = seconds + np.maximum(level.bytes * cost.seconds_per_byte(rows / holders), level.products * halo)
            entries, rows = rows * level.entries, rows / level.coarsening
            fewer = np.minimum(holders, most_ranks(rows, entries))
            fewer = np.where(gain_on_one_rank(rows, rows * coarser.entries, fewer, latency, per_byte) > 0, 1, fewer)
            seconds, holders = seconds + 2 * 8 * (rows / fewer - rows / holders) * per_byte, fewer
        return seconds

    def repaying_latencies(
        self, steps: Mapping[str, float], variant: str, rival: str, n: float, ranks: int
    ) -> tuple[float, float] | None:
        """Return the least and the greatest latency, up to 1 s, at which `variant` finishes before `rival`."""
        ours, theirs = (
            steps[name] * self.step_seconds(name, n, ranks, cube_halo_bytes(n, ranks), _LATENCIES)
            for name in (variant, rival)
        )
        winning = _LATENCIES[ours < theirs]
        return (float(winning[0]), float(winning[-1])) if len(winning) else None


def cube_halo_bytes(n: float, ranks: int) -> float:
    """Return a rank's halo on a 3D grid that is numbered so that each rank holds a cube."""
    return 8 * 6 * (n / ranks) ** (2 / 3)


def _level_cost(level: dict[str, float], coarser: dict[str, float]) -> LevelCost:
    rows = level["rows"]
    return LevelCost(level["bytes"] / rows, level["nonzeros"] / rows, int(level["products"]), rows / coarser["rows"])


def _rate(step: StepProfile) -> float:
    return step["bytes"] / (step["parts"]["product"] + step["parts"]["sweeps"])


def _rounds(ranks: int) -> int:
    return math.ceil(math.log2(ranks))
