"""Imports point one way, modules keep to their own, and the public names are documented."""

import ast
import graphlib
import re

import pytest
from commands import ROOT

import parlss
from parlss.core.options import Options
from parlss.shadowing.schemes import SCHEMES

# From the bottom up. Each imports only from itself and from those before it.
FOLDERS = ["core", "runtime", "compiler", "model", "inputs", "survey", "runs", "shadowing"]
FOLDERS += ["results", "studies", "api", "cli"]
LEVELS = ["version", *FOLDERS, "__init__", "__main__"]
PACKAGE = ROOT / "parlss"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def folder_of(path):
    return path.parts[0].removesuffix(".py")


def module_of(path):
    return ".".join(["parlss", *path.with_suffix("").parts]).removesuffix(".__init__")


def imports(tree):
    """Each dotted name that the tree imports, inside functions too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                yield prefix + alias.name


def upward_imports(folder, tree):
    found = []
    for name in imports(tree):
        package, target, *_ = [*name.split("."), "__init__"]
        target = target if target in LEVELS else "__init__"
        if package == "parlss" and LEVELS.index(target) > LEVELS.index(folder):
            found.append(name)
    return found


def require_no_cycle(trees):
    """Raise CycleError if these modules, by name, import each other in a ring."""
    needs = {}
    for module, tree in trees.items():
        named = (name if name in trees else name.rpartition(".")[0] for name in imports(tree))
        needs[module] = set(named) & set(trees)
    graphlib.TopologicalSorter(needs).prepare()


def importers(library):
    return {
        folder_of(path)
        for path, tree in TREES.items()
        if any(name.split(".")[0] == library for name in imports(tree))
    }


def nodes(kind):
    for path, tree in TREES.items():
        yield from ((path, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_every_import_points_down():
    assert {folder_of(path) for path in TREES} == set(LEVELS)
    for path, tree in TREES.items():
        assert not upward_imports(folder_of(path), tree), path


def test_an_import_that_points_up_is_found():
    for line in (
        "from parlss.studies.solve import solve",
        "import parlss.results.load",
        "from parlss import cli",
        "import parlss",
        "def late():\n    from parlss.results import plot",
    ):
        assert upward_imports("shadowing", ast.parse(line)), line


def test_no_modules_import_each_other_in_a_ring():
    require_no_cycle({module_of(path): tree for path, tree in TREES.items()})
    ring = {"a.b": "from a.c import x", "a.c": "def late():\n    from a import b"}
    with pytest.raises(graphlib.CycleError):
        require_no_cycle({name: ast.parse(text) for name, text in ring.items()})


def test_the_tests_follow_the_folders_of_the_package():
    folders = {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    assert folders - set(FOLDERS) == {"project", "slurm", "hosts"}


def test_each_library_has_its_folder():
    assert importers("petsc4py") == {"shadowing"}
    assert importers("llvmlite") == {"compiler"}
    assert importers("mpi4py") == {"runtime"}
    assert not importers("pickle")


def test_no_module_reads_the_private_names_of_another():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    for path, tree in TREES.items():
        assert not [name for name in imports(tree) if is_private(name.rpartition(".")[2])], path
        attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "super()")}
        assert not {node.attr for node in attributes if is_private(node.attr)} - own, path


def test_only_the_schemes_know_their_names():
    named = {
        (path.parent.name, leaf.value)
        for path, node in nodes(ast.Compare | ast.Match | ast.Subscript)
        for leaf in ast.walk(node)
        if isinstance(leaf, ast.Constant) and leaf.value in SCHEMES
    }
    assert {folder for folder, _ in named} <= {"schemes"}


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
