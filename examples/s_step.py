"""s-step CG, with one reduction for every S steps: pcg audit examples/s_step.py.

It builds a basis from powers of M A times p and z, and takes S steps on coordinates in that basis, with its Gram matrix
for inner products. The powers are close to dependent, so a larger S soon loses the rate of convergence.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import numpy as np

from pcg.space import Dots, Scalar, Space, Steps

S = 4


def s_step(space: Space) -> Steps:
    A, M, x, r, z, p = space.A, space.M, space.x, space.r, space.z, space.p
    d, x_start = space.twin(p), space.vector()  # p = M d
    size = 2 * S + 1
    U = [space.vector() for _ in range(size)]
    V = [space.twin(u) for u in U]  # M U
    multiplied = [j for j in range(2 * S) if j != S]
    _, largest = space.spectrum_ends()

    @space.sweep
    def set_up() -> None:
        z[:] = M @ r
        p[:] = z
        d[:] = r

    @space.sweep
    def build_basis() -> Dots:
        x_start[:] = x
        U[0][:], V[0][:], U[S + 1][:], V[S + 1][:] = d, p, r, z
        for j in multiplied:
            U[j + 1][:] = A @ V[j]
            U[j + 1][:] = 1 / largest * U[j + 1]
            V[j + 1][:] = M @ U[j + 1]
        return [left @ right for basis in (V, U) for left in U for right in basis]

    @space.sweep
    def recover(x_c: Sequence[Scalar], r_c: Sequence[Scalar], p_c: Sequence[Scalar]) -> None:
        for vector, coordinates, basis in ((x, x_c, V), (r, r_c, U), (z, r_c, V), (p, p_c, V), (d, p_c, U)):
            vector[:] = reduce(add, map(mul, coordinates, basis))
        x[:] = x_start + x

    B = np.zeros((size, size))  # A V = U B
    B[np.add(multiplied, 1), multiplied] = largest
    set_up()
    b = 0.0
    while True:
        gram, plain_gram = np.reshape(build_basis().reduce(), (2, size, size))
        x_c, r_c, p_c = np.zeros(size), np.eye(size)[S + 1], np.eye(size)[0]
        nu = float(r_c @ gram @ r_c)
        for _ in range(S):
            a = nu / float(B @ p_c @ gram @ p_c)
            yield a, b, nu, abs(float(r_c @ plain_gram @ r_c))
            x_c, r_c = x_c + a * p_c, r_c - a * (B @ p_c)
            nu_before, nu = nu, float(r_c @ gram @ r_c)
            b = nu / nu_before
            p_c = r_c + b * p_c
            # A solver that stops only every S steps would do this once.
            recover(x_c.tolist(), r_c.tolist(), p_c.tolist())
