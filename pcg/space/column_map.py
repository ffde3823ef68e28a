"""Applying one map to the columns of an array, side by side."""

from collections.abc import Callable
from typing import cast

import numpy as np

from pcg.base.arrays import each_column
from pcg.kernels.layout import PANEL_WIDTHS, panel_like
from pcg.parallel.domain import Domain
from pcg.space.formulas import Map
from pcg.space.panels import FEWEST_IN_A_PANEL, PanelPasses, PanelRunner, width_for
from pcg.space.passes import Pass, group_into_passes
from pcg.space.probes import Probes
from pcg.space.workspace import Workspace


class ColumnMap:
    """Applies one map to vectors or to columns, and keeps the workspaces for the next call. Threads may share it.

    Each column's image has the bits that it would have alone. The map must consist of products and updates.
    """

    def __init__(self) -> None:
        self._idle: list[_Applier] = []

    def __reduce__(self) -> tuple[object, ...]:
        return ColumnMap, ()

    def image(self, domain: Domain, map_in: Callable[[Workspace], Map], values: np.ndarray) -> np.ndarray:
        """Map this rank's part of a vector, or of each column of an array, in the user's order. Collective.

        Every call must give the same domain and the same map.
        """
        try:
            applier = self._idle.pop()
        except IndexError:
            applier = _Applier(domain, map_in)
        with applier.work:
            image = applier.of_vector(values) if values.ndim == 1 else applier.of_columns(values)
        self._idle.append(applier)
        return image


class _Applier:
    def __init__(self, domain: Domain, map_in: Callable[[Workspace], Map]) -> None:
        self._domain, self.work = domain, Workspace(domain)
        self._map, self._probes = map_in(self.work), Probes(self.work)
        self._by_width: dict[int, _OnPanels] = {}

    def of_vector(self, values: np.ndarray) -> np.ndarray:
        return self._domain.outward(self._probes.image(self._map, self._domain.inward(values)))

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        domain, images = self._domain, np.empty(values.shape, self._domain.dtype)
        for first in range(0, values.shape[1], PANEL_WIDTHS[-1]):
            some = np.s_[:, first : first + PANEL_WIDTHS[-1]]
            if (count := values[some].shape[1]) < FEWEST_IN_A_PANEL:
                images[some] = each_column(self.of_vector, values[some].astype(domain.dtype, copy=False))
                continue
            if (width := width_for(count)) not in self._by_width:
                self._by_width[width] = _OnPanels(self.work, self._map, width)
            images[some] = domain.outward(self._by_width[width].image(domain.inward(values[some])))
        return images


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
        self._is_complex = work.domain.dtype.kind == "c"
        self._source, self._target = (panel_of(each.padded)[: work.domain.layout.rows] for each in (source, target))

    def image(self, values: np.ndarray) -> np.ndarray:
        """Return the columns' images, which the next call may overwrite."""
        count = values.shape[1]
        source, target = self._source[:, :count], self._target[:, :count]
        if self._is_complex:
            source[::2], source[1::2] = values.real, values.imag
        else:
            source[:] = values
        self._runner.activate(range(count))
        self._passes.run()
        self._runner.outbox.finish()
        if not self._is_complex:
            return target
        images = np.empty(values.shape, complex)
        images.real, images.imag = target[::2], target[1::2]
        return images
