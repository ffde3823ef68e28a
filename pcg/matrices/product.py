"""All that the product of a stored matrix needs on one rank."""

from functools import partial

from pcg.kernels.layout import Kernels, Storage
from pcg.matrices.rows import RowBlock
from pcg.matrices.schedule import Schedule
from pcg.parallel.comm import together


class Product:
    """Collective.

    If it is `deferred`, it reads the CSR arrays as they are until enough products have been asked for to repay a
    conversion. That is for one process or a rectangular matrix, where all storages have the same schedule, and so
    give the same bits.
    """

    def __init__(self, real: RowBlock, kernels: Kernels, symmetric: bool, deferred: bool = False) -> None:
        assert not deferred or real.comm.size == 1 or not real.is_square
        # Only if it is square do the updates of the argument share their tiles, and so their pass, with the product.
        self.halo, self.square = real.halo, real.is_square
        rows, layout = real.local_rows(), real.halo.layout
        convert = partial(kernels.store, rows, layout, symmetric)
        self._convert = convert if deferred else None
        with together(real.comm):
            self.storage, self._patience = kernels.borrow(rows, layout) if deferred else (convert(), 0.0)
            if self.square:
                self.schedule = Schedule.around_product(rows, self.halo, self.storage.has_border)
            else:
                self.schedule = Schedule.product_alone(rows, self.halo)

    @property
    def may_change(self) -> bool:
        return self._convert is not None

    def storage_for_a_pass(self) -> Storage:
        self._patience -= 1
        if self._patience < 0 and self._convert:
            self.storage, self._convert = self._convert(), None
        return self.storage
