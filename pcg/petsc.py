"""What PETSc's options can name.

The variants are KSPs, as with -ksp_type python -ksp_python_type pcg.petsc.GVCG. Auto and Multigrid are PCs, as
with -pc_type python -pc_python_type pcg.petsc.Auto.
"""

from pcg.interfaces.ksp import CGCG, GVCG, HSCG, Deep, Flexible, GroppCG, GVCGReplaced, GVCGShifted, PipePRCG
from pcg.interfaces.pc import Auto, Multigrid

__all__ = [
    "CGCG",
    "GVCG",
    "HSCG",
    "Auto",
    "Deep",
    "Flexible",
    "GVCGReplaced",
    "GVCGShifted",
    "GroppCG",
    "Multigrid",
    "PipePRCG",
]
