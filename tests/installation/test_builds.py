"""The C source under sanitizers and for another processor, and the package installed outside the checkout."""

import shutil
import sys
import sysconfig
from pathlib import Path

import pytest
from processes import ROOT, execute
from support import as_object, assert_refused, require_tools, run_as_job

from pcg.kernels import available_kernels

SOURCES = sorted((ROOT / "pcg" / "kernels" / "c").glob("*.c"))
FLAGS = ["-std=c11", "-ffp-contract=off", "-fPIC", "-shared", "-Wall", "-Werror"]


pytestmark = pytest.mark.slow


def succeed(command, **environment):
    finished = execute(command, 300, **environment)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    return finished.stdout


def copy_of_the_source():
    left_out = shutil.ignore_patterns(".*", "runs", "*.mtx", "*.mtx.gz", "build", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, Path("source").resolve(), ignore=left_out)


def built_with(flags, runtimes=()):
    """Compile a copy of the source. Returns its folder, and the environment in which Python uses it."""
    require_tools("gcc")
    source = copy_of_the_source()
    library = source / "pcg" / "kernels" / "_compiled.so"
    succeed(["gcc", *FLAGS, *flags, "-I", sysconfig.get_path("include"), *SOURCES, "-o", library])
    runtimes = [succeed(["gcc", f"-print-file-name={name}"]).strip() for name in runtimes]
    environment = {"LD_PRELOAD": " ".join(runtimes), "PYTHONPATH": str(source)}
    return source, environment


def assert_loads_from(source, python, **environment):
    loaded = succeed([*python, "-c", "from pcg.kernels import _compiled as c; print(c.__file__)"], **environment)
    assert Path(loaded.strip()).is_relative_to(source)


def test_the_kernels_under_address_and_undefined_behaviour_sanitizers():
    sanitize = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source, environment = built_with(sanitize, ("libasan.so", "libstdc++.so.6"))
    # Python keeps memory until it exits, so leaks say nothing.
    environment["ASAN_OPTIONS"] = "detect_leaks=0"
    assert_loads_from(source, [sys.executable], **environment)
    succeed([sys.executable, "-m", "pytest", "-q", "-s", source / "tests" / "kernels"], **environment)


def test_the_threads_under_thread_sanitizer():
    source, environment = built_with(["-O1", "-g", "-fsanitize=thread"], ("libtsan.so", "libstdc++.so.6"))
    # It cannot work with all of a newer kernel's random addresses.
    python = ["setarch", "-R", "env", f"LD_PRELOAD={environment.pop('LD_PRELOAD')}", sys.executable]
    environment |= {"TSAN_OPTIONS": "halt_on_error=1", "OPENBLAS_NUM_THREADS": "1"}
    assert_loads_from(source, python, **environment)
    tests = [*python, "-m", "pytest", "-q", "-s", source / "tests" / "kernels" / "test_threaded_passes.py"]
    succeed(tests, **environment)
    # It does find a thread that reads another's rows too soon.
    schedule = source / "pcg" / "matrices" / "schedule.py"
    schedule.write_text(schedule.read_text().replace("is_read |= ", "is_read &= "))
    assert "ThreadSanitizer: data race" in execute(tests, 300, **environment).stderr


def test_a_build_without_threads_solves_on_one():
    source, environment = built_with(["-O0", "-DPCG_WITHOUT_THREADS"])
    assert_loads_from(source, [sys.executable], **environment)
    flags = "--matrix", "diffusion3d:50", "--precond", "amg", "--variants", "hscg", "--threads", 4, "--json"
    assert as_object(run_as_job(*flags, ranks=1, **environment))["threads"] == 1


def test_the_loops_build_for_aarch64():
    require_tools("aarch64-linux-gnu-gcc")
    loops = [source for source in SOURCES if not source.name.startswith("module")]
    succeed(["aarch64-linux-gnu-gcc", *FLAGS, "-O2", *loops, "-o", "loops.so"])


def install_in_site(package, **environment):
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-cache-dir", "--target", "site"]
    succeed([*pip, package], **environment)
    shutil.rmtree("source")
    where = succeed([sys.executable, "-c", "import pcg; print(pcg.__file__)"], PYTHONPATH="site")
    assert Path(where.strip()).is_relative_to(Path("site").resolve())


def run_from_site(precond):
    flags = "--matrix", "diffusion3d:12", "--precond", precond, "--json"
    return run_as_job(*flags, ranks=2, PYTHONPATH="site", PCG_KERNELS="")


def test_installed_from_a_wheel_of_the_sdist_of_a_clone():
    """A file that git, the sdist or the wheel leaves out is missing at the end, so one compilation tests all three."""
    require_tools("git")
    git = ["git", "-C", copy_of_the_source(), "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "test"], ["clone", ".", "clone"]):
        succeed([*git, *arguments])
    succeed([sys.executable, "-m", "build", "--outdir", "dist", "source/clone"])
    install_in_site(*Path("dist").glob("*.whl"))
    finished = run_from_site("amg")
    assert as_object(finished)["kernels"] == next(iter(available_kernels())) and "missing" not in finished.stderr


def test_installed_without_a_compiler():
    install_in_site(copy_of_the_source(), CC="false")
    finished = run_from_site("auto")
    assert as_object(finished)["kernels"] == "numpy" and finished.stderr.count("compiled kernels are missing") == 1
    assert_refused(run_from_site("amg"), "install a C compiler")
