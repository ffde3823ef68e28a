"""What rounding did to one variant, as far as its record allows."""

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from pcg.analysis.eigenvalues import Spectrum, ritz_spectrum
from pcg.analysis.lanczos import true_ratios, usable_steps
from pcg.analysis.restart_cycles import attempts, restart_cycles
from pcg.analysis.rounding import Rounding, measure_rounding
from pcg.base.coefficients import extreme_eigenvalues, tridiagonal
from pcg.base.precision import DOUBLE_BITS, at_precision
from pcg.files.record.reader import Run, RunFile

# Past this ε₁ the paper saw GVCG's progress end.
_EPS1_LIMIT = 1e-7


def eps1_limit(bits: int) -> float:
    """Return the ε₁ past which progress tends to end. It is about ten times the root of the unit roundoff."""
    return at_precision(_EPS1_LIMIT, bits, 0.5)


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` returns. A step is None if the event never came or was not recorded.

    Attributes
    ----------
    alpha, beta : ndarray
        The diagonals of the last T_J. It has a block for each restart that the variant itself asked for.
    rounding : Rounding or None
        `eps1`, `eps2`, `eps3` and `norm_defect` at k = 1 to J. None if the run recorded neither rounding nor vectors.
        `eps3` is NaN without vectors.
    later : tuple of Diagnosis
        If the run was refined, this diagnosis ends at its first restart, and these are of the restart cycles after it.
        Their arrays start at their own `first_step`; the steps of events are counted in the whole run.
    """

    run: Run
    alpha: np.ndarray
    beta: np.ndarray
    rounding: Rounding | None
    first_step: int = 0
    later: tuple["Diagnosis", ...] = ()
    bits: int = DOUBLE_BITS

    @property
    def parted_at(self) -> int | None:
        """The first step at which the gap b - A x - r is larger than the updated residual r itself."""
        return parting_step(self.run, self.first_step)

    @property
    def eps1_passes_at(self) -> int | None:
        """The first step at which ε₁ is over 1e-7, or what corresponds to that with fewer bits."""
        if self.rounding is None:
            return None
        return _first(self.rounding.eps1 > eps1_limit(self.bits), self.first_step + 1)

    @property
    def indefinite_at(self) -> int | None:
        """The first k for which T_k is not positive definite. Its pivots are the 1 / a_j."""
        return _first(self.run.a[: len(self.alpha)] < 0, self.first_step + 1)

    def ends_of_t(self, step: int | None = None) -> tuple[float, float]:
        """Return the smallest and the largest eigenvalue of T.

        Parameters
        ----------
        step : int, optional
            The order of T. By default it is that of the last step.
        """
        alpha = self.alpha[:step]
        return extreme_eigenvalues(alpha, self.beta[: len(alpha) - 1]) if len(alpha) else (np.nan, np.nan)

    def leaves_at(self, spectrum: Spectrum) -> int | None:
        """Return the first k at which T_k has an eigenvalue that is surely outside a spectrum, or None.

        Parameters
        ----------
        spectrum : Spectrum
            That of the run, from `spectrum_of_run`.
        """
        lowest, highest = spectrum.enclosure()

        def is_outside(step: int) -> bool:
            smallest, largest = self.ends_of_t(step)
            return smallest < lowest or largest > highest

        # T's ends only move outwards.
        steps = range(1, len(self.alpha) + 1)
        first = bisect_left(steps, True, key=is_outside)
        found = [self.first_step + steps[first]] if first < len(steps) else []
        # A pivot shows a negative eigenvalue that is too small for bisection.
        if self.indefinite_at is not None and spectrum.kappa > 0:
            found.append(self.indefinite_at)
        return min(found, default=None)

    @property
    def restart_cycles(self) -> tuple["Diagnosis", ...]:
        return self, *self.later

    stretches = restart_cycles  # the name in release 2bedb9c

    @property
    def last_step(self) -> int:
        return self.first_step + self.run.iterations

    def summary(self) -> dict[str, object]:
        series = self.rounding._asdict() if self.rounding else dict.fromkeys(Rounding._fields)
        smallest, largest = self.ends_of_t()
        return {
            "variant": self.run.variant,
            "reason": self.run.reason,
            "relative_residual": self.run.relative_residual,
            "iterations": self.restart_cycles[-1].last_step,
            **{name: None if values is None else float(values.max(initial=0)) for name, values in series.items()},
            "eps1_passes_at": self.eps1_passes_at,
            "parted_at": self.parted_at,
            "indefinite_at": self.indefinite_at,
            "t_smallest": smallest,
            "t_largest": largest,
            "first_step": self.first_step,
            "last_step": self.last_step,
            "later": [cycle.summary() for cycle in self.later],
        }


def diagnose(file: RunFile, variant: str, spectrum: Spectrum) -> Diagnosis:
    """Compute the paper's diagnostics for one variant, as a `Diagnosis`.

    Parameters
    ----------
    file : RunFile
        An open run file.
    variant : str
        The name of a variant that the file has.
    spectrum : Spectrum
        The result of `spectrum_of_run(file)`. Only its largest value is used. For a preconditioned run that comes from
        the run's own coefficients, so A's spectrum serves too.
    """
    norm = (spectrum if file.preconditioner == "none" else ritz_spectrum(file)).largest
    first, *later = (_of_attempt(file, run, step, norm) for step, run in attempts(file.run(variant)).items())
    return replace(first, later=tuple(later))


def _of_attempt(file: RunFile, run: Run, first_step: int, norm: float) -> Diagnosis:
    cycles = [_of_restart_cycle(file, cycle, norm) for cycle in restart_cycles(run).values()]
    sound = [cycle for cycle in cycles if len(cycle.alpha)]
    if len(cycles) == 1 or not sound:
        return replace(cycles[0], run=run, first_step=first_step, bits=file.bits)
    # A cycle's last step has no successor. It gets no rounding, and an eigenvalue that T has anyway.
    alpha, beta = np.full(run.iterations, sound[0].alpha[0]), np.zeros(run.iterations)
    rounding = np.zeros((4, run.iterations))
    for start, cycle in zip((0, *run.restarts), cycles, strict=True):
        end = start + len(cycle.alpha)
        alpha[start:end], beta[start : start + len(cycle.beta)] = cycle.alpha, cycle.beta
        rounding[:, start:end] = cycle.rounding or 0
    rounding[np.isnan(rounding).any(axis=1)] = np.nan
    return Diagnosis(run, alpha, beta[:-1], sound[0].rounding and Rounding(*rounding), first_step, bits=file.bits)


def _of_restart_cycle(file: RunFile, run: Run, norm: float) -> Diagnosis:
    # With an M that varies there is no Lanczos process.
    steps = 0 if run.m_may_vary else usable_steps(run)
    if not steps:
        return Diagnosis(run, np.zeros(0), np.zeros(0), None)
    with np.errstate(all="ignore"):
        alpha, beta = tridiagonal(run.a[:steps], true_ratios(run)[:steps])
    # T ends where a run that diverges makes it overflow.
    steps = max(1, int(np.argmin(np.append(np.isfinite(alpha + np.append(0, beta)), False))))
    alpha, beta = alpha[:steps], beta[: steps - 1]
    with np.errstate(over="ignore", invalid="ignore"):
        rounding = measure_rounding(file, run, steps, norm) if norm > 0 else None
    return Diagnosis(run, alpha, beta, rounding)


def parting_step(run: Run, first_step: int = 0) -> int | None:
    return None if run.residual_gap is None else _first(run.residual_gap > run.residual_norm, first_step)


def _first(happened: np.ndarray, first_step: int) -> int | None:
    return first_step + int(np.argmax(happened)) if happened.any() else None
