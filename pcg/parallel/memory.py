"""Whether what the ranks need fits the memory that they share."""

from pcg.base.errors import InputError
from pcg.base.resources import in_bytes, memory_in_use, memory_limits
from pcg.parallel.comm import Comm, largest_of, together

# Looking the limits up would slow a smaller set-up.
_LEAST_TO_CHECK = 30e6


def require_memory(comm: Comm, needed: int, what: str, other_way: str = "", mapped: int | None = None) -> None:
    """Raise an error if the ranks that share some memory need more than there is.

    `needed` is this rank's share in bytes, and `mapped` its address space if that is more. Collective.
    """
    limits = memory_limits()
    claims = comm.allgather((needed, [limit.shared_as for limit in limits]))
    with together(comm):
        for size, name, shared_as in sorted(limits, key=lambda limit: limit.shared_as is None):
            needs = [need for need, shared in claims if shared_as in shared] if shared_as else [mapped or needed]
            if sum(needs) > size:
                ranks = "one rank" if len(needs) == 1 else f"the {len(needs)} ranks of one node"
                cure = "use more nodes, or ask for more memory" if shared_as else "use more ranks, or raise that limit"
                need = f"{what} need {in_bytes(sum(needs))} of memory on {ranks}"
                raise InputError(f"{need}, and {name} allows {in_bytes(size)}; {other_way or cure}")


def require_more_memory(comm: Comm, added: int, what: str, other_way: str = "", reserved: float = 1) -> None:
    """Do as `require_memory` does, for bytes that come on top of those in use. `reserved` times as many are mapped."""
    if largest_of(comm, added)[0] >= _LEAST_TO_CHECK:
        mapped, resident = memory_in_use()
        require_memory(
            comm, resident + added, f"{what}, with what is in use,", other_way, mapped + int(reserved * added)
        )
