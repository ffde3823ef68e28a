"""Our variants as a PETSc KSP: -ksp_type python -ksp_python_type pcg.petsc.GVCG."""

from pcg.interfaces.ksp import CGCG, GVCG, HSCG, GroppCG, GVCGShifted, PipePRCG

__all__ = ["CGCG", "GVCG", "HSCG", "GVCGShifted", "GroppCG", "PipePRCG"]
