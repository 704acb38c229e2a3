"""MkDocs hooks that let the same Markdown work in the repository and on the site.

Links are written as they work in the repository. The site holds only `docs/`, so the README
becomes its home page, and any other file that a page links to is added to it. The API
reference is filled in from `scorefilter.__all__`.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

import scorefilter

ROOT = Path(__file__).parents[1]
# The path of a relative link, without its #anchor.
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
# These files are shown as a page, in this language. A link to any other downloads it.
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml", ".toml": "toml"}


def target(page: File, link: str) -> str:
    """Return the path, from the repository's root, of what a page links to."""
    folder = "" if page.src_uri == "index.md" else posixpath.dirname(f"docs/{page.src_uri}")
    return posixpath.normpath(posixpath.join(folder, link))


def site_path(path: str) -> str:
    """Return where a file of the repository lies among the site's sources."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"source/{path}.md" if Path(path).suffix in LANGUAGES else f"source/{path}"


def api_reference() -> str:
    """Return a section for each public name, which mkdocstrings fills from its docstring."""
    sections = []
    for name in sorted(scorefilter.__all__, key=str.casefold):
        if home := getattr(getattr(scorefilter, name), "__module__", None):
            sections.append(f"::: {home}.{name}\n")
        else:
            # A constant, such as __version__, has no docstring of its own.
            sections.append(
                f"::: scorefilter.{name}\n    options: {{show_if_no_docstring: true}}\n"
            )
    return "\n".join(sections)


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    pages = files.documentation_pages()
    linked = {target(page, link) for page in pages for link in LINK.findall(page.content_string)}
    for path in sorted(linked):
        file, place = ROOT / path, site_path(path)
        # A link to a missing file is left for MkDocs to report.
        if not place.startswith("source/") or not file.is_file():
            continue
        content = file.read_bytes()
        if file.suffix in LANGUAGES:
            content = f"# `{path}`\n\n````{LANGUAGES[file.suffix]}\n{content.decode()}````\n"
        files.append(
            File.generated(config, place, content=content, inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown, page, config, files):
    if page.file.src_uri.startswith("source/"):
        return markdown

    def relink(link: re.Match) -> str:
        place = site_path(target(page.file, link[0]))
        # Text that only looks like a link, such as f[0](x) in a code block, stays as it is.
        if files.get_file_from_path(place) is None:
            return link[0]
        return posixpath.relpath(place, posixpath.dirname(page.file.src_uri) or ".")

    markdown = LINK.sub(relink, markdown)
    if page.file.src_uri == "api.md":
        return markdown.replace("<!-- public names -->", api_reference())
    return markdown
