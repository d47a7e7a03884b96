"""Make the reference: a page for each public name from its docstring, and the config keys from the schema."""

import dataclasses
import inspect
import re

import yaml
from docutils import nodes
from site_pages import DOCS, GENERATED, toctree
from sphinx import addnodes
from sphinx.util import logging

import ouu_torch as ouu
from ouu_torch.app.messages import config_keys
from ouu_torch.app.schema import StudyConfig

_CONFIG_FILES = {
    "problem.": "problem/base.yaml",
    "estimator.": "estimator/mlqmc.yaml",
    "optimizer.": "optimizer/lbfgs.yaml",
    "": "config.yaml",
}
_INTERNAL = "extra_repr, get_extra_state, set_extra_state"


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _expand)
    app.connect("autodoc-process-docstring", _add_inherited_fields, priority=400)
    app.connect("doctree-read", _link_names)


def _names():
    """In the order of the reference's table."""
    table = "".join(line for line in (DOCS / "api.md").read_text().splitlines() if line.startswith("|"))
    return re.findall(r"`(\w+)`", table)


def _page(name):
    """`estimate` and `Estimate` need two files, also where case does not count."""
    return f"generated/{'class' if inspect.isclass(getattr(ouu, name)) else 'function'}-{name}"


def _write_pages(app):
    GENERATED.mkdir(exist_ok=True)
    for name in _names():
        own = getattr(ouu, name)
        directive = f".. autofunction:: {name}\n"
        if inspect.isclass(own):
            fields = [field.name for field in dataclasses.fields(own)] if dataclasses.is_dataclass(own) else []
            is_made_by_us = name == "Domain" or "Attributes:" in own.__doc__.split("Args:")[0]
            directive = f".. autoclass:: {name}{'()' * is_made_by_us}\n   :members:\n"
            directive += "   :inherited-members: Module, BaseException\n"
            directive += f"   :exclude-members: {', '.join([_INTERNAL, *fields])}\n"
        text = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: ouu_torch\n\n{directive}"
        (DOCS / f"{_page(name)}.rst").write_text(text)


def _add_inherited_fields(app, what, name, own, options, lines):
    for base in own.__mro__[1:] if what == "class" and "Attributes:" in lines else ():
        if dataclasses.is_dataclass(base):
            place = lines.index("Attributes:") + 1
            lines[place:place] = inspect.getdoc(base).partition("Attributes:\n")[2].splitlines()


def _link_names(app, tree):
    """A public name in code font leads to its page."""
    for literal in list(tree.findall(nodes.literal)):
        name = re.sub(r"^ouu\.|\(.*", "", literal.astext())
        is_free = not isinstance(literal.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if is_free and name in ouu.__all__ and name != "PAPER" and app.env.docname != "config":
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=f"ouu_torch.{name}")
            literal.replace_self(link)
            link += literal


def _expand(app, name, source):
    if "<!-- names -->" in source[0]:
        source[0] = source[0].replace("<!-- names -->", toctree(map(_page, _names())))
    if "<!-- config keys -->" in source[0]:
        source[0] = source[0].replace("<!-- config keys -->", _config_tables())


def _config_tables():
    known = _entries("study.yaml", "")
    for prefix, file in _CONFIG_FILES.items():
        known |= _entries(file, prefix)
    tables = {}
    for key, kind in config_keys(StudyConfig).items():
        if dataclasses.is_dataclass(kind):
            continue
        group, _, name = key.rpartition(".")
        default, meaning = known.get(key, ("", ""))
        if not meaning:
            logging.getLogger(__name__).warning("The key %s has no comment in conf/.", key)
        tables.setdefault(group, []).append(f"| `{name}` | `{default}` | {_escaped(meaning)} |")
    sections = []
    for group, rows in tables.items():
        about = _escaped(known.get(group, ("", ""))[1])
        head = f"## {group or 'General keys'}\n\n{about[:1].upper()}{about[1:]}\n"
        sections.append("\n".join([head, "| Key | Default | Meaning |", "| --- | --- | --- |", *rows, ""]))
    return "\n".join(sections)


def _entries(file, prefix):
    """Each key's value as it is written, and the comment on its line."""
    text = (DOCS.parent / "conf" / file).read_text()
    lines, entries = text.splitlines(), {}

    def visit(mapping, prefix):
        for key, value in mapping.value:
            written, _, comment = lines[key.start_mark.line].partition(" # ")
            entries[prefix + key.value] = written.partition(":")[2].strip(), comment
            if isinstance(value, yaml.MappingNode):
                visit(value, f"{prefix}{key.value}.")

    visit(yaml.compose(text), prefix)
    return entries


def _escaped(comment):
    return re.sub(r"([|*\[\]<])", r"\\\1", comment)
