"""The docs' examples run, and the package keeps its shape."""

import ast
import re
import shlex
import warnings
from collections import Counter
from graphlib import TopologicalSorter

import nbformat
import pytest
from helpers import ROOT, Page, run

import lawpal_jax as lp
from lawpal_jax.fitting.diagnose.status import REMEDIES
from lawpal_jax.likelihood.features import Feature
from lawpal_jax.likelihood.methods import TABLE

LAYERS = """_version shapes errors progress numerics model data storage filters particles individual
likelihood fitting analysis workflow catalog config cli""".split()
FITTING = """records thresholds algorithms run target optimise sample diagnose results pipeline
batch""".split()
INTERNALS = ("jax._src", "jax.extend", "jax.interpreters", "jax.experimental", "jaxlib")
PACKAGE = ROOT / "lawpal_jax"
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.glob("*/**/*.py")
}
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.M | re.S)
POSTERIOR_ROW = re.compile(r"(?m)^(\w+) +([\d.]+) +([\d.]+)(?: +[\d.,]+){5}$")
LONG_CHAINS = re.compile(r'(num_warmup=|num_samples=|"draws": )\d{4,}')
FITS = lp.BayesFit, lp.MleFit
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, lawpal commands, and the text files that they read."""
    for language, title, body in BLOCK.findall(page.read_text(encoding="utf-8")):
        if (language == "text" and title) or (language == "python" and title in ("", "lawpal-jax")):
            yield language, title, body
        elif language == "sh":
            yield from (("sh", "", line) for line in re.findall(r"(?m)(?:^|/)lawpal (.+)$", body))


def run_block(body, page, namespace):
    """Run a Python block. Gives the fits that it prints, and those that have a name after it."""
    printed = []

    def record(*values, **options):
        printed.extend(value for value in values if isinstance(value, FITS))
        print(*values, **options)

    namespace["print"] = record
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lp.LawpalWarning)
        exec(compile(body, str(page), "exec"), namespace)
    return printed, [value for value in namespace.values() if isinstance(value, FITS)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda p: p.stem
)
@pytest.mark.checks_widths
@pytest.mark.near_extinction
@pytest.mark.optimised
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace, printed, fits_shown = {}, "", 0
    for language, title, body in examples(page):
        if language == "text":
            (tmp_path / title).write_text(body, encoding="utf-8")
        elif language == "sh":
            printed += run(*shlex.split(body)).stdout
            fits_shown += body.startswith("fit ") and "--json" not in body
        else:
            shown, named = run_block(body, page, namespace)
            assert [fit.status for fit in named] == ["ok"] * len(named), body
            fits_shown += len(shown)
    printed += capsys.readouterr().out
    assert printed
    for report in tmp_path.glob("*/exact/report.html"):
        words = Page(report.read_text(encoding="utf-8")).text
        assert "no approximation to check" in words and "WAIC" not in words
    assert re.findall(r"status: (.+)", printed) == ["ok"] * fits_shown
    for name, mean, sd in POSTERIOR_ROW.findall(page.read_text(encoding="utf-8")):
        means = [
            float(printed_mean)
            for other, printed_mean, _ in POSTERIOR_ROW.findall(printed)
            if other == name
        ]
        assert min(abs(printed_mean - float(mean)) for printed_mean in means) < 0.2 * float(sd), (
            name
        )


def test_the_patterns_find_what_the_examples_are_judged_by():
    """If the pages' layout changed, the test above would otherwise check nothing, and pass."""
    tutorial = ROOT / "docs/tutorial.md"
    assert POSTERIOR_ROW.findall(tutorial.read_text(encoding="utf-8"))
    for page in (ROOT / "README.md", tutorial):
        found = list(examples(page))
        assert any(body.startswith("fit ") for language, _, body in found if language == "sh")
        assert any(language == "python" for language, _, _ in found)
    assert NOTEBOOKS


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"::: lawpal_jax\.(\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8")
    )
    assert sorted(listed) == sorted(lp.__all__)


def test_the_table_of_methods_is_true():
    lines = (ROOT / "docs/choosing.md").read_text(encoding="utf-8").splitlines()
    rows = {
        cells[0].lower(): cells[1:]
        for line in lines
        if (cells := re.findall(r"\| ([^|]+) (?=\|)", line))
    }
    methods = [name.strip("`") for name in rows["the model has"]]
    in_words = {"moment": set(), "particle": set(), "lawpal-gaussian": TABLE["lawpal"].refuses}
    assert all(TABLE[name].refuses == refused for name, refused in in_words.items())
    assert {*methods, *in_words} == {
        n for n, entry in TABLE.items() if entry.kind == "compartmental"
    }
    for feature in Feature:
        assert rows[feature.value.lower()] == [
            "no" if feature in TABLE[m].refuses else "yes" for m in methods
        ]


def test_the_messages_that_the_docs_quote_exist():
    page = (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    quoted = re.findall(r"(?m)^\| \*(.+?)\* \|", page)
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert quoted and not [words for words in quoted if words not in source]
    assert all(f"`{status}`" in page for status in REMEDIES)


def imports():
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom | ast.Import):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, prefix + alias.name) for alias in node.names)


def test_imports_follow_the_layers():
    for path, name in imports():
        importer, imported = path.removesuffix(".py").split("/"), name.split(".")[1:]
        if name.startswith("lawpal_jax."):
            assert LAYERS.index(imported[0]) <= LAYERS.index(importer[0]), (path, name)
            if importer[0] == imported[0] == "fitting":
                assert FITTING.index(imported[1]) <= FITTING.index(importer[1]), (path, name)


def test_no_files_of_the_fitters_import_each_other_in_a_circle():
    graph = TopologicalSorter()
    for path, name in imports():
        if path.startswith(("fitting", "analysis", "workflow")):
            graph.add(
                "lawpal_jax." + path.removesuffix(".py").replace("/", "."),
                name,
                name.rpartition(".")[0],
            )
    assert len(list(graph.static_order())) > 100


def test_one_folder_touches_the_internals_of_jax():
    folders = {path.rpartition("/")[0] for path, name in imports() if name.startswith(INTERNALS)}
    assert {"/".join(folder.split("/")[:2]) for folder in folders} == {"numerics/xla"}


def test_folders_are_small_and_annotations_say_something():
    assert max(Counter(path.rpartition("/")[0] for path in SOURCES).values()) <= 16
    annotations = [
        ast.unparse(annotation)
        for tree in SOURCES.values()
        for node in ast.walk(tree)
        if (annotation := getattr(node, "annotation", getattr(node, "returns", None)))
    ]
    assert annotations.count("Any") < 0.04 * len(annotations)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
@pytest.mark.optimised
def test_notebooks_run(path, tmp_path):
    from nbclient import NotebookClient

    # This skips without the data, which the kernel would try to download.
    if path.stem != "abakaliki":  # Its few counts are in the notebook itself.
        lp.datasets.load({"individuals": "individual_sis"}.get(path.stem, path.stem))
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:  # Long chains would run the same code for minutes more.
        cell.source = LONG_CHAINS.sub(r"\g<1>300", cell.source)
    client = NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    outputs = [output for cell in client.execute().cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_ran_cleanly_and_use_public_names(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert cells and all(cell.execution_count for cell in cells)
    assert not [
        output for cell in cells for output in cell.outputs if output.output_type == "error"
    ]
    assert {name for cell in cells for name in re.findall(r"\blp\.(\w+)", cell.source)} <= set(
        lp.__all__
    )
