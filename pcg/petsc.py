"""What PETSc's options can name.

The variants are KSPs, as with -ksp_type python -ksp_python_type pcg.petsc.GVCG. The multigrid is a PC, as with
-pc_type python -pc_python_type pcg.petsc.Multigrid.
"""

from pcg.interfaces.ksp import CGCG, GVCG, HSCG, GroppCG, GVCGShifted, PipePRCG
from pcg.interfaces.pc import Multigrid

__all__ = ["CGCG", "GVCG", "HSCG", "GVCGShifted", "GroppCG", "Multigrid", "PipePRCG"]
