"""What the site adds to the Markdown pages: the contents, the gallery's thumbnails, and its programs in full.

A page marks their places with comments, which a reader of the repository does not see.
"""

import re
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1]
GENERATED = DOCS / "generated"
_THUMBNAIL = (520, 260)
_LANGUAGES = {".py": "python", ".yaml": "yaml"}


def setup(app):
    app.connect("source-read", _expand)


def toctree(pages, caption=None):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "```{toctree}\n" + options + "\n".join(pages) + "\n```\n"


def _expand(app, name, source):
    text = re.sub(r"<!-- contents\n(.*?)-->", _contents, source[0], flags=re.DOTALL)
    if "<!-- thumbnails -->" in text:
        text = text.replace("<!-- thumbnails -->", _thumbnails(text))
    source[0] = re.sub(r"^Program: (.*)$", _programs, text, flags=re.MULTILINE)


def _contents(match):
    groups = (line.split(": ") for line in match[1].splitlines())
    return "\n".join(toctree(pages.split(), caption) for caption, pages in groups)


def _thumbnails(text):
    cards = []
    GENERATED.mkdir(exist_ok=True)
    for name, picture in re.findall(r"^### (\w+)$.*?\]\((images/\S+)\)", text, re.MULTILINE | re.DOTALL):
        with Image.open(DOCS / picture) as image:
            image.thumbnail(_THUMBNAIL)
            image.save(GENERATED / f"{name}_small.png")
        heading = name.replace("_", "-")
        options = f':img-top: generated/{name}_small.png\n:img-alt: {name}\n:link: "#{heading}"\n'
        cards.append(f"```{{grid-item-card}}\n{options}{name}\n```\n")
    return "````{grid} 2 3 3 4\n:gutter: 2\n:class-container: thumbnails\n\n" + "\n".join(cards) + "````\n"


def _programs(match):
    blocks = []
    for path in map(Path, re.findall(r"\]\((\S+?)\)", match[1])):
        title = (DOCS / path).resolve().relative_to(DOCS.parent)
        include = f"```{{literalinclude}} {path}\n:language: {_LANGUAGES[path.suffix]}\n```"
        blocks.append(f"````{{dropdown}} {title}\n{include}\n````\n")
    return "\n".join(blocks)
