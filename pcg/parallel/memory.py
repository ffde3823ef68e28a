"""Whether what the ranks need fits the memory that they share."""

from pcg.base.errors import InputError
from pcg.base.resources import in_bytes, memory_limits
from pcg.parallel.comm import Comm, together


def require_memory(comm: Comm, needed: int, what: str) -> None:
    """Raise an error if the ranks that share some memory need more than there is.

    `needed` is this rank's share, in bytes. Collective.
    """
    limits = memory_limits()
    claims = comm.allgather((needed, [limit.shared_as for limit in limits]))
    with together(comm):
        for size, name, shared_as in sorted(limits, key=lambda limit: limit.shared_as is None):
            needs = [need for need, shared in claims if shared_as in shared] if shared_as else [needed]
            if sum(needs) > size:
                ranks = "one rank" if len(needs) == 1 else f"the {len(needs)} ranks of one node"
                cure = "use more nodes, or ask for more memory" if shared_as else "use more ranks, or raise that limit"
                need = f"{what} need {in_bytes(sum(needs))} of memory on {ranks}"
                raise InputError(f"{need}, and {name} allows {in_bytes(size)}; {cure}")
