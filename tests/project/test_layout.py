"""Imports point one way, modules keep to their own, and the public names are documented."""

import ast
import re

from commands import ROOT

import parlss
from parlss.core.options import Options
from parlss.shadowing.schemes import SCHEMES

# From the bottom up. Each imports only from itself and from those before it.
FOLDERS = [
    *(
        "version",
        "arrays",
        "errors",
        "values",
        "text",
        "nesting",
        "findings",
        "result",
        "runtime",
        "native",
    ),
    *(
        "tracing",
        "array_tracing",
        "model",
        "trajectory",
        "scales",
        "timing",
        "user_states",
        "pilot",
        "kkt",
    ),
    *("schemes", "averages", "shadowing", "unstable", "brute_force", "results", "pipeline"),
    *("auto", "search", "verification", "nonlinear", "exponents", "api", "cli", "released"),
    *("__init__", "__main__"),
]
LONGEST_FUNCTION = 50  # lines
PACKAGE = ROOT / "parlss"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def folder_of(path):
    return path.parts[0].removesuffix(".py")


def imports(tree):
    """Each dotted name that the tree imports, and whether that happens late, in a function."""
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    late = {id(node) for function in functions for node in ast.walk(function)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield prefix + alias.name, id(node) in late


def upward_imports(folder, tree):
    found = []
    for name, is_late in imports(tree):
        package, target, *_ = [*name.split("."), "__init__"]
        target = target if target in FOLDERS else "__init__"
        is_the_exception = is_late and (folder, target) == ("result", "results")
        if package == "parlss" and FOLDERS.index(target) > FOLDERS.index(folder):
            found += [] if is_the_exception else [name]
    return found


def importers(library):
    return {
        folder_of(path)
        for path, tree in TREES.items()
        if any(name.split(".")[0] == library for name, _ in imports(tree))
    }


def nodes(kind):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_every_import_points_down():
    assert {folder_of(path) for path in TREES} == set(FOLDERS)
    for path, tree in TREES.items():
        assert not upward_imports(folder_of(path), tree), path


def test_an_import_that_points_up_is_found():
    for line in (
        "from parlss.pipeline.flow import compute",
        "import parlss.results.files",
        "from parlss import cli",
        "import parlss",
        "def late():\n    from parlss.results import plot",
    ):
        assert upward_imports("kkt", ast.parse(line)), line


def test_each_library_has_its_folder():
    assert importers("petsc4py") == {"kkt"}
    assert importers("llvmlite") == {"native"}
    assert importers("mpi4py") == {"runtime"}
    assert not importers("pickle")


def test_no_module_reads_the_private_names_of_another():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    for path, tree in TREES.items():
        assert not [name for name, _ in imports(tree) if is_private(name.rpartition(".")[2])], path
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) == "self"}
        assert not {node.attr for node in attributes if is_private(node.attr)} - own, path


def test_only_the_schemes_know_their_names():
    named = {
        (folder_of(path), leaf.value)
        for path, node in nodes(ast.Compare | ast.Match | ast.Subscript)
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Constant) and leaf.value in SCHEMES
    }
    assert {folder for folder, _ in named} <= {"schemes"}


def test_no_function_needs_scrolling():
    lengths = {(str(p), f.name): f.end_lineno - f.lineno + 1 for p, f in nodes(ast.FunctionDef)}
    assert {where: n for where, n in lengths.items() if n > LONGEST_FUNCTION} == {}


def undocumented(names, forms, manual):
    """Those that no code span of the manual has whole, in any of these forms."""
    spans = set(re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", manual, flags=re.S)))
    words = {re.split(r"[ (=]", span)[0] for span in spans}
    return [name for name in names if words.isdisjoint(form(name) for form in forms)]


AS_NAME = [str, "parlss.{}".format]
AS_OPTION = [str, lambda name: f"--{name}".replace("_", "-"), "--no-{}".format]


def test_every_public_name_and_option_is_in_the_manual():
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert undocumented(parlss.__all__, AS_NAME, manual) == []
    options = (ROOT / "docs/options.md").read_text()
    assert undocumented(vars(Options()), AS_OPTION, options) == []


def test_a_word_that_only_occurs_in_the_manual_is_not_taken_for_an_option():
    manual = "`--time T` is the length of each trajectory, and `--blocks`"
    names = ["time", "length", "trajectory", "block"]
    assert undocumented(names, AS_OPTION, manual) == names[1:]


def test_the_manuals_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
