"""The -pcg_* options of a KSP."""

from typing import NamedTuple

from petsc4py import PETSc


class KspOptions(NamedTuple):
    reproducible: bool = False
    shift: float | None = None
    record: str | None = None
    accept_accuracy_limit: bool = False

    def updated(self, ksp: PETSc.KSP) -> "KspOptions":
        """Read the options. Programs such as FEniCSx delete theirs once they are used, so the earlier values stay."""
        database = PETSc.Options(ksp.getOptionsPrefix())
        return KspOptions(
            database.getBool("pcg_reproducible", self.reproducible),
            database.getReal("pcg_shift") if database.hasName("pcg_shift") else self.shift,
            database.getString("pcg_record", "") if database.hasName("pcg_record") else self.record,
            database.getBool("pcg_accept_accuracy_limit", self.accept_accuracy_limit),
        )
