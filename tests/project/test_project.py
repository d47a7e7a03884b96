"""Imports run one way, private names stay private, and the references are complete."""

import ast
import re

from commands import ROOT
from common import bump

import ouu_torch as ouu
from ouu_torch.benchmark import plain_loop
from ouu_torch.benchmark.problems import paper_problem
from ouu_torch.problems.options import Options

# Each may import only those before it. docs/architecture.md shows the same order.
SHARED = [
    "errors",
    "memory",
    "text",
    "nests",
    "internals",
    "derivatives",
    "transforms",
    "devices",
    "native",
    "sparse",
    "fields",
    "model",
]
METHOD = ["points", "risks", "sampling", "estimator", "optimizer"]
MODELS = ["geometry", "files", "statement", "discretization", "solvers", "steady", "transient", "system", "simulator"]
ABOVE = ["problems", "drawing", "runs", "layers", "board", "study", "public", "__init__", "app", "benchmark"]
ORDER = SHARED + METHOD + MODELS + ABOVE


def imports():
    """Each module's path and subpackage, with each subpackage that it imports, also within a function."""
    for path in (ROOT / "ouu_torch").rglob("*.py"):
        own = path.relative_to(ROOT / "ouu_torch").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            assert not isinstance(node, ast.ImportFrom) or node.level == 0, f"{path} has a relative import"
            modules = [node.module] if isinstance(node, ast.ImportFrom) else []
            modules += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for package, other, *_ in (f"{module}.__init__".split(".") for module in modules):
                if package == "ouu_torch":
                    yield path, own, other


def test_imports_run_one_way():
    for path, own, other in imports():
        assert ORDER.index(other) <= ORDER.index(own), f"{path} imports {other}"


def test_the_method_and_the_models_meet_only_at_the_interface():
    for path, own, other in imports():
        assert not ({own, other} & set(METHOD) and {own, other} & set(MODELS)), f"{path} imports {other}"


def test_one_module_knows_the_old_formats():
    sources = {path.name: path.read_text() for path in (ROOT / "ouu_torch").rglob("*.py")}
    assert [name for name, text in sources.items() if re.search(r"edition|format_version.\] [=<>]", text)] == [
        "stored.py"
    ]


def test_private_names_are_reached_only_by_a_few_accessors():
    sources = "".join(path.read_text() for path in (ROOT / "ouu_torch").rglob("*.py"))
    assert 0 < sources.count("noqa: SLF001") <= 10


def test_the_reference_has_every_name_and_option():
    """The site's build checks the config keys."""
    for page, names in {"api.md": ouu.__all__, "options.md": Options.names()}.items():
        text = (ROOT / "docs" / page).read_text()
        assert [name for name in names if f"`{name}`" not in text] == []


def test_the_benchmarks_plain_loop_solves_the_same_problem():
    _, loop = plain_loop.run(0.5, 1e-4, levels=3)
    ours = ouu.estimate(paper_problem(0.5, 3), bump, 2e-5, device="cpu", **ouu.PAPER)
    assert loop.norm(loop["adjoint"] - ours.mean_adjoint) < 3e-4
