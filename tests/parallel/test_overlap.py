"""The order of MPI calls and kernel calls within a step."""

import re
from dataclasses import replace

import numpy as np
from support import on_network, on_ranks

import pcg
from pcg.files.problems.generators import generate
from pcg.interfaces.distributed import reduced_of
from pcg.kernels.layout import Code


def one_step(world, variant, **options):
    (step,) = set(calls_of_a_solve(world, variant, **options).split("|")[1:-1])
    return step


def calls_of_a_solve(world, variant, **options):
    """The steps as text. Reductions: R blocking, I MPI_Iallreduce, T tested, W waited for. A and M: those operators."""
    from mpi4py import MPI

    log = []

    class Request:
        def __init__(self, request):
            self.request = request

        def Test(self):
            log.append("T")
            self.request.Test()
            return False  # as on a slow link

        def Wait(self):
            log.append("W")
            self.request.Wait()

    class Comm(MPI.Intracomm):
        def Allreduce(self, *buffers):
            log.append("R")
            super().Allreduce(*buffers)

        def Iallreduce(self, *buffers):
            log.append("I")
            request = super().Iallreduce(*buffers)
            # The ranks agree on the input by a maximum, which is tested until it has arrived.
            return request if buffers[-1] is MPI.MAX else Request(request)

    class Kernels:
        def __init__(self, kernels):
            self.kernels = kernels

        def __getattr__(self, name):
            return getattr(self.kernels, name)

        def sweep(self, ops, *rest, **options):
            run = self.kernels.sweep(ops, *rest, **options)
            letter = "A" if any(op.code == Code.PRODUCT for op in ops) else ""
            return lambda first, last: (log.append(letter), run(first, last))

    A = pcg.DistributedMatrix(generate("poisson3d:32", 0, Comm(world)))
    reduced = reduced_of(A)
    domain = reduced.domain._replace(kernels=Kernels(reduced.domain.kernels))
    A._reduced = replace(reduced, operator=reduced.operator._replace(domain=domain))
    if options.pop("preconditioned", False):
        options["M"] = lambda r: (log.append("M"), r / 6)[1]
    pcg.solve(A, np.ones(len(A.rows)), variant, rtol=0, maxiter=6, callback=lambda x: log.append("|"), **options)
    return re.sub("A+", "A", "".join(log))


@on_ranks(2, 3)
def test_reductions_a_step_and_what_hides_them(comm):
    assert re.fullmatch("RAR", one_step(comm, "hscg"))
    assert re.fullmatch("AR", one_step(comm, "cgcg"))
    assert re.fullmatch("I(AT){3,}AW", one_step(comm, "gvcg"))


@on_ranks(2)
def test_the_preconditioner_is_hidden_too(comm):
    expected = {"gvcg": "IM(AT)+AW", "gvcg-shifted": "IM(AT)+AW", "pipeprcg": "I(AT)+AMMW", "groppcg": "I(AT)+AWIMW"}
    for variant, pattern in expected.items():
        assert re.fullmatch(pattern, one_step(comm, variant, preconditioned=True))


@on_ranks(2)
def test_a_reduction_is_polled_inside_the_multigrid_cycle(comm):
    step = one_step(comm, "gvcg", M="amg")
    # The cycle has two products with A, so it is polled about three times as often as the step's own product.
    assert re.fullmatch("IT*(A+T+)+A+W", step) and step.count("AT") > 2.5 * one_step(comm, "gvcg").count("AT")


@on_ranks(2)
def test_a_deep_pipeline_has_its_depth_of_reductions_in_flight(comm):
    for depth in (1, 2, 3):
        calls = calls_of_a_solve(comm, f"deep:{depth}", preconditioned=True)
        first, last = calls.index("|"), calls.rindex("|")
        # MPI_Iallreduce also carries the ranks' agreement on the input, before the first blocking reduction.
        pipeline = calls[:first].rindex("R", 0, calls.index("W"))
        applications = [place for place in range(first, last) if calls[place] == "M"]
        in_flight = [calls[pipeline:place].count("I") - calls[pipeline:place].count("W") for place in applications]
        assert in_flight == [depth] * 5 and "R" not in calls[first:last]


@on_ranks(2, 3)
def test_on_a_slow_network_no_step_waits_for_a_send(comm):
    from mpi4py import MPI

    unfinished, at_each_step = [], []

    class Send:
        def __init__(self, request):
            self.request = request
            unfinished.append(self)

        def Test(self):
            self.request.Test()
            return False  # the answer is still on its way

        def Wait(self):
            self.request.Wait()
            unfinished.remove(self)

    class Comm(MPI.Intracomm):
        def Isend(self, *arguments):
            return Send(super().Isend(*arguments))

    solutions = []
    for latency, ranks in ((0.0, comm), (1.0, Comm(comm))):
        with on_network(latency):
            A = pcg.DistributedMatrix(generate("poisson3d:32", 0, ranks))
        at_each_step.clear()
        options = {"rtol": 0, "maxiter": 6, "callback": lambda x: at_each_step.append(len(unfinished))}
        solutions.append(pcg.solve(A, np.ones(len(A.rows)), "gvcg", **options).x)
    assert (np.diff(at_each_step) > 0).all() and len(at_each_step) == 6 and not unfinished
    assert np.array_equal(*solutions)
