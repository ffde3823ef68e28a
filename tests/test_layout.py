"""What import-linter and ruff, in `make lint`, cannot say about the packages."""

import ast

from processes import ROOT


def private_imports(source, package):
    """Of a module or a name that starts with an underscore, from another package of pcg."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *parts = f"{prefix}{alias.name}".split(".")
                if top == "pcg" and parts[:1] != [package] and any(part.startswith("_") for part in parts):
                    yield f"{prefix}{alias.name}"


def test_a_private_import_is_noticed():
    source = "from pcg.space import _own\ndef f():\n    from pcg.base.x import _y\n    import pcg.kernels._compiled"
    assert list(private_imports(source, "space")) == ["pcg.base.x._y", "pcg.kernels._compiled"]


def test_no_package_imports_anothers_private_names():
    for folder in ("pcg", "drivers", "analysis", "examples"):
        for path in (ROOT / folder).rglob("*.py"):
            package = path.relative_to(ROOT).parts[1] if folder == "pcg" else None
            assert list(private_imports(path.read_text(), package)) == [], path


def test_the_root_holds_at_most_five_modules():
    assert 0 < len(list((ROOT / "pcg").glob("*.py"))) <= 5


def test_every_package_has_its_folder_of_tests():
    packages = {path.parent.name for path in (ROOT / "pcg").glob("*/__init__.py")}
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == packages | {"installation"}
