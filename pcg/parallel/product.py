"""All that the product of a stored matrix needs on one rank."""

from dataclasses import dataclass

from pcg.kernels.layout import Kernels, Storage
from pcg.parallel.comm import together
from pcg.parallel.halo import Halo
from pcg.parallel.rows import RowBlock
from pcg.parallel.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Product:
    storage: Storage
    schedule: Schedule
    halo: Halo
    # Only then do the updates of the argument share their tiles, and so their pass, with the product.
    square: bool

    @classmethod
    def of(cls, real: RowBlock, kernels: Kernels, symmetric: bool) -> "Product":
        """Collective."""
        halo, rows = real.halo, real.local_rows()
        with together(real.comm):
            storage = kernels.store(rows, halo.layout, symmetric)
            if real.is_square:
                return cls(storage, Schedule.around_product(rows, halo, storage.has_border), halo, square=True)
            return cls(storage, Schedule.product_alone(rows, halo), halo, square=False)
