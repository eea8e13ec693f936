"""What MkDocs adds to the pages of docs/: the README, and a reference made from the docstrings."""

import dataclasses
import importlib
import inspect
import re
import runpy
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
# The test that pins the public API also defines it.
API = runpy.run_path(str(ROOT / "tests" / "api" / "test_public.py"))
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:|#)([^)#\s]+)(#[^)]*)?\)")
RESULTS = "reference/results.md"


def on_config(config):
    sections = {title: pages for section in config.nav for title, pages in section.items()}
    listed = {page for pages in sections.values() for page in pages}
    sections["Guides"] += sorted({page.name for page in (ROOT / "docs").glob("*.md")} - listed)
    sections["Reference"] += [*(f"reference/{module}.md" for module in API["MODULES"]), RESULTS]


def on_files(files, config):
    pages = {f"reference/{module}.md": _module_page(module) for module in API["MODULES"]}
    pages[RESULTS] = _results_page()
    sources = {"index.md": ROOT / "README.md"}
    for file in files.documentation_pages():
        sources[file.src_uri] = Path(file.abs_src_path)
        files.remove(file)
    linked = set()
    pages |= {name: _with_site_links(source, linked) for name, source in sources.items()}
    pages["api.md"] = _with_module_links(pages["api.md"])
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for path in linked:
        name = f"repository/{path.relative_to(ROOT).as_posix()}"
        files.append(File.generated(config, name, abs_src_path=str(path)))


def _with_site_links(source, linked):
    """A page's text. The files outside docs/ that it links to are added to `linked`."""

    def relinked(match):
        text, target, anchor = match.groups("")
        path = (source.parent / target).resolve()
        if path.is_dir():
            return f"{text} (`{path.relative_to(ROOT)}/` in the repository)"
        if path == ROOT / "README.md":
            target = "index.md"
        elif path.is_relative_to(ROOT / "docs"):
            target = path.relative_to(ROOT / "docs").as_posix()
        elif path.is_file():
            linked.add(path)
            target = f"repository/{path.relative_to(ROOT).as_posix()}"
        return f"[{text}]({target}{anchor})"

    parts = re.split(r"(```.*?```)", source.read_text(encoding="utf-8"), flags=re.DOTALL)
    return "".join(part if part.startswith("```") else LINK.sub(relinked, part) for part in parts)


def _with_module_links(text):
    for module in API["MODULES"]:
        text = text.replace(f"| `{module}` |", f"| [`{module}`](reference/{module}.md) |")
    return text


def _module_page(name):
    module = importlib.import_module(name)
    exported = {key: getattr(module, key) for key in module.__all__}
    order = sorted(exported, key=lambda key: (inspect.isclass(exported[key]), key))
    entries = [_entry(f"{name}.{key}", exported[key], built=True) for key in order]
    return "\n\n".join([f"# {name}", inspect.getdoc(module), *entries])


def _results_page():
    public = {value for _, value in API["exported"]()}
    classes = {name: value for name, value in sorted(API["returned"]()) if value not in public}
    introduction = "Functions return these objects. Read them, but do not build them yourself."
    entries = [_entry(name, value, built=False) for name, value in classes.items()]
    return "\n\n".join(["# Results", introduction, *entries])


def _entry(path, value, built):
    name, source = path.rpartition(".")[2], f"{value.__module__}.{value.__qualname__}"
    if not inspect.isclass(value):
        return _directive(source, heading=name, show_root_heading="true", heading_level=2)
    parts = [f"## {name}"]
    if built and dataclasses.is_dataclass(value) and not inspect.isabstract(value):
        parts.append(f"```python\n{name}({_arguments(value)})\n```")
    # A method with no docstring overrides one that its base class describes.
    described = [key for key in API["public_members"](path, value) if vars(value)[key].__doc__]
    members = f"[{', '.join(described)}]"
    parts.append(_directive(source, members=members, heading_level=3, show_root_toc_entry="false"))
    if hasattr(value, "model_fields"):
        parts.append("Its fields are the keys in [the configuration](../configuration.md).")
    return "\n\n".join([*parts, _settings(value)])


def _directive(source, **options):
    lines = "".join(f"\n      {key}: {value}" for key, value in options.items())
    return f"::: {source}\n    options:{lines}"


def _default(default):
    plain = isinstance(default, str | int | float | tuple | None)
    return repr(default) if plain else "..."


def _arguments(cls):
    words = []
    for parameter in inspect.signature(cls).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        required = parameter.default is parameter.empty
        words.append(parameter.name + ("" if required else f"={_default(parameter.default)}"))
    line = ", ".join(words)
    return line if len(line) < 60 else "".join(f"\n    {word}," for word in words) + "\n"


def _settings(cls):
    """A table of the fields that describe themselves, and that the docstring so leaves out."""
    rows = [
        f"| `{field.name}` | `{_default(field.default)}` | {text} |"
        for field in (dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ())
        if (text := API["declared_doc"](field)) and f"    {field.name}: " not in (cls.__doc__ or "")
    ]
    return "\n".join(["| Setting | Default | Meaning |", "| --- | --- | --- |", *rows]) * bool(rows)
