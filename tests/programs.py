"""Programs in which rank 1 fails for want of a mesh, while the other ranks wait for it."""

STUCK_IN_THE_OPERATOR = (
    "import numpy, pcg\n"
    "from mpi4py.MPI import COMM_WORLD as comm\n"
    "def apply(x):\n"
    "    assert comm.rank != 1, 'no mesh'\n"
    "    return comm.allreduce(x)\n"
    "pcg.solve(pcg.DistributedOperator(apply, 1), numpy.ones(1))\n"
)
UNCAUGHT_ON_ONE_RANK = (
    "import numpy, pcg\n"
    "from mpi4py.MPI import COMM_WORLD as comm\n"
    "if comm.rank == 1:\n"
    "    raise OSError('no ' + 'mesh')\n"
    "pcg.DistributedMatrix.from_root(numpy.eye(9))\n"
)
FAILING_PROGRAMS = {"in the operator": STUCK_IN_THE_OPERATOR, "uncaught": UNCAUGHT_ON_ONE_RANK}
