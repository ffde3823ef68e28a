"""One of PETSc's preconditioners, built on the rows that the ranks hold."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pcg.base.errors import InputError
from pcg.parallel.comm import Comm, as_mpi, together
from pcg.parallel.petsc_start import load_petsc
from pcg.preconditioners.base import BuiltIn, SetUpOptions
from pcg.preconditioners.nodes import Nodes, by_nodes
from pcg.solving.systems.reduced import ReducedSystem
from pcg.space.formulas import Map
from pcg.space.maps import function_map
from pcg.space.workspace import Workspace

if TYPE_CHECKING:
    from petsc4py import PETSc

PREFIX = "petsc:"
# PETSc has these for one process only, so each rank applies them to its own diagonal block.
_LOCAL_TYPES = ("icc", "ilu")
_DEPENDENT = 1e-10


def held(petsc_object: "PETSc.Object", scope: ExitStack) -> "PETSc.Object":
    """Return the object, and destroy our reference to it when the scope closes."""
    scope.callback(petsc_object.destroy)
    return petsc_object


class PetscPreconditioner(BuiltIn):
    """The preconditioner that is named petsc:TYPE.

    Closing the options' `scope` destroys its PETSc objects. Both that and making it are collective.
    """

    may_vary = may_magnify_null_space = True

    def __init__(self, reduced: ReducedSystem, options: SetUpOptions) -> None:
        super().__init__(reduced, options)
        assert options.scope
        self.name, self.key, self._held = options.name, object(), partial(held, scope=options.scope)
        comm, kind = reduced.domain.comm, self.name.removeprefix(PREFIX)
        self._petsc = load_petsc(self.name, comm=comm)
        nodes = by_nodes(reduced, options.near_null)
        self._order = nodes.order
        mat = self._mat(nodes, comm, comm.size == 1 or kind in _LOCAL_TYPES)
        self._source, self._target = (self._held(vector) for vector in mat.createVecs())
        # PETSc may send messages here. It refuses a type or an option on all ranks, and only a block's pivot on one.
        with together(comm), self._errors():
            self._pc = self._set_up(kind, mat)

    def map_in(self, work: Workspace) -> Map:
        return function_map(self._apply, self.name, "preconditioner")

    def _apply(self, values: np.ndarray) -> np.ndarray:
        doubles = values.view(float)
        self._source.setArray(self._order.to_nodes.of(doubles) if self._order else doubles)
        with self._errors():
            self._pc.apply(self._source, self._target)
        image = self._target.getArray(readonly=True).real.copy()
        return (self._order.from_nodes.of(image) if self._order else image).view(values.dtype)

    def _mat(self, nodes: Nodes, comm: Comm, local: bool) -> "PETSc.Mat":
        petsc, csr = self._petsc, nodes.matrix.as_csr()
        if local and comm.size > 1:
            csr = csr[:, nodes.matrix.starts[comm.rank] : nodes.matrix.starts[comm.rank + 1]]
        csr.sort_indices()
        arrays = csr.indptr.astype(petsc.IntType, copy=False), csr.indices.astype(petsc.IntType, copy=False), csr.data
        ranks = petsc.COMM_SELF if local else as_mpi(comm)
        mat = self._held(petsc.Mat().createAIJ((csr.shape, csr.shape), nodes.size, csr=arrays, comm=ranks))
        mat.setOption(petsc.Mat.Option.SPD, True)
        basis: list[PETSc.Vec] = []
        for values in nodes.near_null:
            vector = self._held(mat.createVecRight())
            vector.setArray(values)
            length = vector.norm()
            for earlier in basis:
                vector.axpy(-vector.dot(earlier), earlier)
            if vector.normalize() > _DEPENDENT * length:
                basis.append(vector)
        if basis:
            mat.setNearNullSpace(self._held(petsc.NullSpace().create(vectors=basis, comm=ranks)))
        return mat

    def _set_up(self, kind: str, mat: "PETSc.Mat") -> "PETSc.PC":
        pc, options = self._held(self._petsc.PC().create(mat.comm)), self._petsc.Options()
        pc.setOperators(mat)
        # A -pc_type that is meant for the program's own solvers must not replace ours.
        with ExitStack() as restore:
            if "pc_type" in options:
                restore.callback(options.setValue, "pc_type", options["pc_type"])
            options["pc_type"] = kind
            restore.callback(options.delValue, "pc_type")
            pc.setFromOptions()
        pc.setUp()
        pc.setUpOnBlocks()
        # PETSc raises no error for a failed set-up, but fills the result with infinities.
        self._source.set(1.0)
        pc.apply(self._source, self._target)
        if not np.isfinite(self._target.getArray(readonly=True)).all():
            raise InputError(
                f"the set-up of {self.name} failed; if a factorization met a bad pivot, try "
                "PETSC_OPTIONS='-pc_factor_shift_type positive_definite'"
            )
        return pc

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            # The lines that are no part of PETSc's call stack.
            lines = [line.partition("] ")[2] for line in str(error).splitlines() if not re.search(r"\(\) at ", line)]
            cause = " ".join(filter(None, lines)) or f"error code {error.ierr}"
            raise InputError(f"PETSc refuses {self.name}: {cause}") from None
