"""Symmetric tridiagonal matrices in multiprecision. mpmath's own eigensolver is cubic in the order."""

from decimal import Decimal, localcontext
from typing import NamedTuple

import mpmath
import numpy as np

from pcg.base.progress import progress


class Tridiagonal(NamedTuple):
    alpha: np.ndarray
    beta: np.ndarray

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        product = self.alpha * vector
        product[1:] += self.beta * vector[:-1]
        product[:-1] += self.beta * vector[1:]
        return product

    def first_column_of_inverse(self) -> np.ndarray:
        pivots = _pivots_from_below(self.alpha, self.beta, 0)
        return np.cumprod(np.append(1 / pivots[0], -self.beta / pivots[1:]))

    def eigenvalues(self) -> np.ndarray:
        """Compute the ascending eigenvalues by Pal, Walker and Kahan's QL iteration, which needs no square roots."""
        # Measured to pay: Python's decimals are over ten times as fast as mpmath's numbers.
        digits = mpmath.mp.dps + 5
        with localcontext(prec=digits):
            diagonal, beta = ([Decimal(mpmath.nstr(value, digits)) for value in part] for part in self)
            squares = [*(value * value for value in beta), Decimal(0)]
            negligible = (Decimal(10) ** (2 - digits) * max(map(abs, diagonal))) ** 2
            for top in progress(range(len(diagonal)), desc="Ritz values", unit=" values"):
                while squares[top] > negligible:
                    _ql_step(diagonal, squares, top, squares.index(Decimal(0), top))
        return np.array([mpmath.mpf(str(value)) for value in sorted(diagonal)], object)

    def eigenvector(self, eigenvalue: mpmath.mpf) -> np.ndarray:
        """Compute an eigenvector by Fernando's twisted factorization, which runs outwards from the largest entry."""
        below = _pivots_from_below(self.alpha, self.beta, eigenvalue)
        above = _pivots_from_below(self.alpha[::-1], self.beta[::-1], eigenvalue)[::-1]
        twist = int(np.argmin(np.abs(above + below - (self.alpha - eigenvalue))))
        upwards = np.cumprod((-self.beta[:twist] / above[:twist])[::-1])[::-1]
        downwards = np.cumprod(-self.beta[twist:] / below[twist + 1 :])
        vector = np.concatenate([upwards, [mpmath.mpf(1)], downwards])
        return vector / mpmath.sqrt(mpmath.fdot(vector, vector))


def _pivots_from_below(alphas: np.ndarray, betas: np.ndarray, shift: mpmath.mpf) -> np.ndarray:
    tiny = mpmath.eps**2 * abs(alphas[0])
    pivots = [alphas[-1] - shift or tiny]
    for alpha, beta in zip(alphas[-2::-1], betas[::-1], strict=True):
        pivots.append(alpha - shift - beta * beta / pivots[-1] or tiny)
    return np.array(pivots[::-1], object)


def _ql_step(diagonal: list[Decimal], squares: list[Decimal], top: int, bottom: int) -> None:
    coupling = squares[top].sqrt()
    ratio = (diagonal[top + 1] - diagonal[top]) / (2 * coupling)
    shift = diagonal[top] - coupling / (ratio + (ratio * ratio + 1).sqrt() * (1 if ratio >= 0 else -1))
    cosine2, sine2 = Decimal(1), Decimal(0)
    gamma = diagonal[bottom] - shift
    p = gamma * gamma
    for i in range(bottom - 1, top - 1, -1):
        square = squares[i]
        radius2 = p + square
        if i < bottom - 1:
            squares[i + 1] = sine2 * radius2
        cosine2_before, cosine2, sine2 = cosine2, p / radius2, square / radius2
        gamma_before, gamma = gamma, cosine2 * (diagonal[i] - shift) - sine2 * gamma
        diagonal[i + 1] = gamma_before + (diagonal[i] - gamma)
        p = gamma * gamma / cosine2 if cosine2 else cosine2_before * square
    squares[top], diagonal[top] = sine2 * p, shift + gamma
