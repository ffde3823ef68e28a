"""Applying one map to the columns of an array, side by side."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from pcg.base.arrays import each_column
from pcg.kernels.layout import PANEL_WIDTHS, panel_like
from pcg.parallel.domain import Domain
from pcg.space.formulas import Map
from pcg.space.panels import PanelPasses, PanelRunner, width_for
from pcg.space.passes import Pass, group_into_passes
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace

_FEWEST_IN_A_PANEL = 3


class ColumnMap:
    """The map that `map_in` makes, for any number of vectors. It serves one thread at a time, and is collective.

    Each column's image has the bits that it would have alone. The map must consist of products and updates.
    """

    def __init__(self, domain: Domain, map_in: Callable[[Workspace], Map]) -> None:
        self._work = Workspace(domain)
        self._map, self._probes = map_in(self._work), Probes(self._work)
        self._by_width: dict[int, _OnPanels] = {}

    def image(self, values: np.ndarray) -> np.ndarray:
        """Map this rank's part of a vector, or of each column of an array. Both are in the user's order."""
        domain = self._work.domain
        with self._work:
            if values.ndim == 1:
                return domain.outward(self._probes.image(self._map, domain.inward(values)))
            values, images = domain.inward(values), np.empty(values.shape, domain.dtype)
            for first in range(0, values.shape[1], PANEL_WIDTHS[-1]):
                some = np.s_[:, first : first + PANEL_WIDTHS[-1]]
                self._write(images[some], values[some])
        return domain.outward(images)

    def _write(self, images: np.ndarray, values: np.ndarray) -> None:
        if values.shape[1] < _FEWEST_IN_A_PANEL:
            images[:] = each_column(partial(self._probes.image, self._map), values.astype(images.dtype, copy=False))
            return
        if (width := width_for(values.shape[1])) not in self._by_width:
            self._by_width[width] = _OnPanels(self._work, self._map, width)
        self._by_width[width].write(images, values)


class _OnPanels:
    def __init__(self, work: Workspace, operator: Map, width: int) -> None:
        source, target, panels = work.vector(), work.vector(), dict[int, np.ndarray]()

        def apply() -> None:
            target[:] = operator @ source

        def panel_of(vector: np.ndarray) -> np.ndarray:
            if id(vector) not in panels:
                panels[id(vector)] = panel_like(vector, width)
            return panels[id(vector)]

        self._runner, passes = PanelRunner(work.reducer, width), group_into_passes(work.trace(apply)[0].lines, True)
        self._passes = PanelPasses(cast(list[Pass], passes), self._runner, panel_of)
        self._source, self._target = (panel_of(each.padded)[: work.domain.layout.rows] for each in (source, target))

    def write(self, images: np.ndarray, values: np.ndarray) -> None:
        count = values.shape[1]
        source, target = self._source[:, :count], self._target[:, :count]
        if is_complex := images.dtype.kind == "c":
            source[::2], source[1::2] = values.real, values.imag
        else:
            source[:] = values
        self._runner.activate(range(count))
        self._passes.run()
        self._runner.outbox.finish()
        if is_complex:
            images.real, images.imag = target[::2], target[1::2]
        else:
            images[:] = target
