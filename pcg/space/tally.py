"""Counting the work of a solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(slots=True)
class Tally:
    """What a workspace has done since its latest solve began. Whatever happens inside M counts only as M."""

    products: int = 0
    m_applications: int = 0
    reductions: int = 0  # of inner products
    replacements: int = 0  # of the residual, as the variant reports them

    def counts(self) -> tuple[int, int, int, int]:
        return self.products, self.m_applications, self.reductions, self.replacements

    def set_to(self, counts: tuple[int, int, int, int] = (0, 0, 0, 0)) -> None:
        self.products, self.m_applications, self.reductions, self.replacements = counts

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out what is done in this block."""
        before = self.counts()
        yield
        self.set_to(before)
