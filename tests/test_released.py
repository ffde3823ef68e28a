"""The names, arguments and flags that the manual gives users. A program that follows it must keep working."""

import inspect
import pkgutil
import re
import sys

import numpy as np
import pytest
import scipy.io
from mpi4py import MPI
from processes import execute
from support import VARIANTS, analyse, as_object, random_spd, run

import pcg

SIGNATURES = {
    "pcg:solve": "A, b, variant='hscg', x0=None, rtol=1e-8, atol=0.0, maxiter=None, M=None, callback=None, "
    "reproducible=False, *, shift=None, stop='residual', refine=False, null_space=None, record=None, bits=53, "
    "coordinates=None, near_null=None, block_size=None, shifts=None, interval=None",
    "pcg:cg": "A, b, x0=None, rtol=1e-5, atol=0.0, maxiter=None, M=None, callback=None, *, variant='hscg', "
    "null_space=None",
    "pcg:multigrid": "A, coordinates=None, near_null=None, block_size=None, *, coarsening='auto', threshold=None, "
    "sweeps=None",
    "pcg:set_threads": "n",
    "pcg:Multigrid.update": "self, A",
    "pcg:Solver": "A, M=None, variant='hscg', *, rtol=1e-8, atol=0.0, maxiter=None, stop='residual', refine=True, "
    "null_space=None, reproducible=False, shift=None, remember=None, coordinates=None, near_null=None, "
    "block_size=None, shifts=None, interval=None",
    "pcg:Solver.solve": "self, b, x0=None, *, rtol=None, atol=None, maxiter=None, callback=None, record=None",
    "pcg:Solver.solve_many": "self, B, X0=None, *, rtol=None, atol=None, maxiter=None",
    "pcg:Solver.update": "self, A",
    "pcg:DistributedMatrix.from_root": "matrix, comm=None, *, partition='rows'",
    "pcg:DistributedMatrix.from_local_rows": "csr_rows, comm=None",
    "pcg:DistributedOperator": "apply, local_rows, comm=None, dtype=float",
    "pcg:analysis.audit": "variant, matrices=(), *, scale='norm', seed=0, bits=53",
    "pcg:analysis.forecast": "run, variants=None, rtol=None",
    "pcg:analysis.report": "run, axis='steps'",
    "pcg:analysis.sensitivity": "matrix, *, scale='none', seed=0, digits=None",
    "pcg:analysis.diagnose": "file, variant, spectrum",
    "pcg:analysis.error_bound": "kappa, steps",
    "pcg:analysis.extend": "file, variant, steps, digits=64, cluster_width=None, conv_tol=None",
    "pcg:analysis.lanczos_baseline": "file, steps",
    "pcg:analysis.minimax_bound": "eigenvalues, delta, degree",
    "pcg:analysis.minimax_certificate": "eigenvalues, delta, degrees",
    "pcg:analysis.open_run": "path",
    "pcg:analysis.residual_bound": "kappa, steps",
    "pcg:analysis.spectrum_of": "matrix, most_rows_in_full=5000",
    "pcg:analysis.spectrum_of_run": "file",
    "pcg:analysis.widened_cg": "eigenvalues, width, steps, digits=None, seed=0, until=0",
    "pcg.space:Space.count_replacement": "self",
    "pcg.space:Space.restart": "self",
    "pcg.space:Space.spectrum_ends": "self",
    "pcg.space:Space.sweep": "self, formulas",
    "pcg.space:Space.twin": "self, vector",
    "pcg.space:Space.vector": "self",
    "pcg.drivers.run:main": "arguments=None",
}
READING = "--variable --index-base=0,1 --layout=triplets,table --decimal=point,comma --precision=single,double"
MATRIX = f"--matrix --scale=none,norm,diagonal --seed {READING}"
FLAGS = {
    "-m pcg run": f"{MATRIX} --rhs --solution=random,ones --x0 --rhs-variable --x0-variable --variants "
    "--precond=none,jacobi,amg,cholesky,auto,petsc:TYPE --shift --reproducible --steps --rtol --maxiter "
    "--record=summary,errors,rounding,vectors --out --save-solution --force --json --stop=residual,error --refine "
    "--null-space --null-space-variable --coordinates --coordinates-variable --block-size "
    "--amg-coarsening=auto,aggregation,classical --amg-threshold --amg-sweeps --bits --repeats "
    "--partition=rows,compact --parallel-read --resume --checkpoint-every --threads --shifts --interval",
    "-m pcg report": "--out --json --figures --axis=steps,products,preconditioner,reductions",
    "-m pcg.analysis forecast": "--variants --rtol --out --json --figures",
    "-m pcg extend": "--variant --steps --digits --cluster-width --conv-tol --out --json --figures",
    "-m pcg.analysis sensitivity": f"{MATRIX} --digits --json --figures",
    "-m pcg.analysis audit": f"{MATRIX} --out --json --figures --bits",
}


def breaks(released, current):
    """The ways in which a call that suits the signature `released` could fail, or change its meaning."""
    before, now = (dict(inspect.signature(function).parameters) for function in (released, current))
    for position, (name, old) in enumerate(before.items()):
        new = now.get(name)
        if new is None:
            yield f"{name} is gone"
        elif old.default is not old.empty and new.default != old.default:
            yield f"{name} has another default"
        elif old.kind == old.POSITIONAL_OR_KEYWORD and (new.kind, list(now).index(name)) != (old.kind, position):
            yield f"{name} has moved"
    yield from (f"{name} is required" for name in now.keys() - before.keys() if now[name].default is now[name].empty)


def assert_has(value, names):
    assert [name for name in names.split() if not hasattr(value, name)] == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    assert list(breaks(eval(f"lambda {SIGNATURES[name]}: None"), pkgutil.resolve_name(name))) == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_docstring_explains_every_parameter(name):
    function = pkgutil.resolve_name(name)
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
    explained = ", ".join(re.findall(r"(?m)^([\w, ]+) : .*\n    \S", section)).split(", ")
    assert inspect.signature(function).parameters.keys() - {"self"} - set(explained) == set()


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, []),
        (lambda a, *, c=2: None, ["b is gone"]),
        (lambda a, b=7, *, c=2: None, ["b has another default"]),
        (lambda a, d=0, b=1, *, c=2: None, ["b has moved"]),
        (lambda a, *, b=1, c=2: None, ["b has moved"]),
        (lambda a, b=1, *, c=2, d: None, ["d is required"]),
    ],
)
def test_a_broken_signature_is_noticed(current, expected):
    assert list(breaks(lambda a, b=1, *, c=2: None, current)) == expected


@pytest.mark.parametrize("command", FLAGS)
def test_flags_and_their_choices(command):
    finished = execute([sys.executable, *command.split(), "--help"], COLUMNS="1000")
    assert finished.returncode == 0, finished.stderr
    # The usage comes from the parser itself, while an example could name a flag that is gone.
    usage = finished.stdout.partition("\n\n")[0]
    offered = dict(re.findall(r"(--[\w-]+)(?: \{(.*?)\})?", usage))
    for entry in FLAGS[command].split():
        flag, _, choices = entry.partition("=")
        assert flag in offered
        assert not choices or set(choices.split(",")) <= set(offered[flag].split(","))


def test_what_a_solve_is_given_and_returns():
    matrix = pcg.DistributedMatrix.from_root(random_spd(9, 0), MPI.COMM_SELF)
    assert_has(matrix, "rows shape dtype nnz __matmul__")
    assert_has(pkgutil.resolve_name("pcg.space"), "Space Scalar Dots Steps")
    assert issubclass(pcg.InputError, ValueError)

    def watched(space):
        assert_has(space, "A M b x r z p roundoff")
        assert_has(space.sweep(lambda: space.r @ space.r)(), "reduce start finish")
        yield 1.0, 0.0, 1.0, 1.0

    assert pcg.solve(matrix, np.ones(9), watched, maxiter=0).reason == "step limit"
    for variant in VARIANTS:
        result = pcg.solve(matrix, np.ones(9), variant, M="jacobi")
        assert isinstance(result, pcg.Result) and result.converged and result.reason == "converged"
    assert_has(pcg.multigrid(matrix), "shape dtype matvec __matmul__")
    assert_has(result, "x iterations residual_norms relative_residual seconds_per_iteration")
    assert_has(result, "restarts error_estimate condition_estimate")


def test_what_the_analysis_returns():
    analysis = pcg.analysis
    run("--matrix", "model:9", "--steps", 8, "--record", "vectors", "--out", "run.h5")
    with analysis.open_run("run.h5") as file:
        assert_has(file, "name n nnz matrix b x0 solution runs run ranks kernels options versions interrupted scale")
        assert_has(file, "multigrid has_matrix bits")
        assert_has(file.runs["gvcg"], "variant iterations reason relative_residual seconds_per_iteration a b nu r x")
        assert_has(file.runs["gvcg"], "residual_norm true_residual_norm residual_gap error_norm error_a solution")
        assert_has(file.runs["gvcg"], "restarts error_estimate condition_estimate repeats")
        spectrum = analysis.spectrum_of(file.matrix)
        assert_has(spectrum, "smallest largest values method kappa")
        diagnosis = analysis.diagnose(file, "gvcg", spectrum)
        assert_has(diagnosis, "parted_at later")
        assert_has(diagnosis.rounding, "eps1 eps2 eps3 norm_defect")
        extension = analysis.extend(file, "hscg", 3, 30)
    assert_has(extension, "alpha beta interval_width")
    assert_has(analysis.widened_cg([1, 2], 1e-7, 2), "residuals errors")
    assert_has(analysis.minimax_certificate([1, 2], 1e-7, [1]), "lower upper")


def test_the_keys_of_json_output():
    def assert_keys(found, keys):
        assert set(keys.split()) <= set(found)

    ran = as_object(run("--matrix", "model:9", "--steps", 8, "--record", "vectors", "--out", "run.h5", "--json"))
    assert_keys(ran, "ranks interrupted kernels problem runs run_file plot multigrid")
    assert_keys(ran["problem"], "name n nnz")
    assert_keys(ran["runs"][0], "variant iterations converged reason relative_residual seconds_per_iteration error_a")
    report = as_object(analyse("report", "run.h5", "--json"))
    assert_keys(report, "kappa kappa_is_estimate smallest_eigenvalue largest_eigenvalue findings notes runs page")
    assert_keys(report["runs"][0], "variant iterations eps1 eps2 eps3 norm_defect eps1_passes_at parted_at")
    assert_keys(
        report["runs"][0], "indefinite_at t_smallest t_largest reason relative_residual leaves_at true_error repeats"
    )
    forecast = as_object(analyse("forecast", "run.h5", "--json"))
    assert_keys(forecast, "runs rtol explored beyond_the_run recommended choices findings notes page")
    assert_keys(forecast["runs"][0], "variant steps floor steps_range floor_range safe verdict settled_by")
    assert_keys(report["forecast"], "runs recommended")
    extended = as_object(analyse("extend", "run.h5", "--variant", "hscg", "--steps", 3, "--json"))
    assert_keys(extended, "interval_width order unconverged cluster_width conv_tol orthonormality next_vector_overlap")
    assert_keys(extended, "last_vector_distance residual_mismatch error_mismatch alpha beta saved plot explains")
    sensitivity = as_object(analyse("sensitivity", "--matrix", "model:9", "--json"))
    assert_keys(sensitivity, "sensitive kappa level narrow_steps wide_steps rule runs_level hscg_steps gvcg_steps")
    audit = as_object(analyse("audit", "hscg", "--json"))
    assert_keys(audit, "variant passed flags reductions non_blocking problems page")
    assert_keys(audit["problems"][0], "name kind level flags eps1 eps2 eps3 norm_defect outside_spectrum steps")
    assert_keys(audit["problems"][0], "best_error hscg floor")


def test_the_defaults_of_the_run_command():
    scipy.io.mmwrite("A.mtx", random_spd(9, 0))
    assert run("--matrix", "A.mtx", "--out", "run.h5").returncode == 0
    with pcg.analysis.open_run("run.h5") as file:
        options = file.options
    expected = {"variants": VARIANTS[:3], "rtol": 1e-8, "precond": "none", "scale": "none", "seed": 0}
    assert {name: options[name] for name in expected} == expected
