"""Makes a page from docstrings for each section of reference.md, and links names to those pages."""

import functools
import inspect
import re
import sys

from docutils import nodes
from navigation import ROOT, sections, toctree, write
from sphinx import addnodes

import jaxrel

_REFERENCE = "docs/reference"
_ROW = re.compile(r"^\| (`.*?) \|", re.MULTILINE)
_CODE = re.compile(r"(``.+?``|`[^`]+`|^ *>>> .*?(?:\n *\n|\Z))", re.MULTILINE | re.DOTALL)


@functools.cache
def _groups():
    """For each section, the names in the first column of its table."""
    text = (ROOT / f"{_REFERENCE}.md").read_text(encoding="utf-8")
    return {
        title: re.findall(r"`([\w.]+)`", " ".join(_ROW.findall(body)))
        for title, body in sections(text).items()
    }


def _find(name):
    """The full name and the object. A name without `rel.` is a class that calls only return."""
    if name.startswith("rel."):
        path = name.split(".")[1:]
        return ".".join(["jaxrel", *path]), functools.reduce(getattr, path, jaxrel)
    [found] = {
        vars(module)[name]
        for path, module in list(sys.modules.items())
        if path.startswith("jaxrel.") and getattr(vars(module).get(name), "__module__", "") == path
    }
    return f"{found.__module__}.{name}", found


@functools.cache
def _listed():
    return {name: _find(name) for names in _groups().values() for name in names}


def _listed_bases(cls):
    names = {thing: name for name, (_, thing) in _listed().items()}
    return {base: names[base] for base in cls.__mro__[1:] if base in names}


def _members(cls):
    """Its public methods and properties, without those that a listed base class shows."""
    shown = _listed_bases(cls)
    return [
        name
        for owner in reversed(cls.__mro__)
        if owner.__module__.startswith("jaxrel") and not any(issubclass(x, owner) for x in shown)
        for name, member in vars(owner).items()
        if not name.startswith(("_", "tree_"))
        and (inspect.isroutine(member) or isinstance(member, property))
        and member.__doc__
    ]


def _directive(name):
    path, thing = _listed()[name]
    if not inspect.isclass(thing):
        return f".. autofunction:: {path}\n"
    kind = "autoexception" if issubclass(thing, Exception) else "autoclass"
    members = ", ".join(dict.fromkeys(_members(thing)))
    options = f"   :members: {members}\n   :member-order: bysource\n"
    return f".. {kind}:: {path}\n{options if members else ''}"


def _slug(title):
    return re.sub(r"\W+", "-", title.lower())


def _write_pages(app):
    for title, names in _groups().items():
        parts = [f"{title}\n{'=' * len(title)}\n", *map(_directive, names)]
        write(f"{_slug(title)}.rst", "\n".join(parts))


def _add_toctree(app, name, source):
    if name == _REFERENCE:
        source[0] += toctree([f"generated/{_slug(title)}" for title in _groups()])


def _hide_constructor(app, what, name, thing, options, signature, returns):
    """Users never build a result, and its constructor has private fields."""
    if what == "class" and (name.count(".") > 1 or thing is jaxrel.Result):
        return "", None
    return None


def _escape(app, what, name, thing, options, lines):
    """A docstring is plain text with code in backticks, so |u| and u* are no markup."""
    parts = _CODE.split("\n".join(lines))
    for i in range(0, len(parts), 2):
        parts[i] = re.sub(r"\||\*(?![*\w]+(?:, [*\w]+)*:)|(?<=\w)_\b", r"\\\g<0>", parts[i])
        # reStructuredText sees backticks only at the edge of a word.
        if i and parts[i - 1].endswith("`") and re.match(r"[^\s.,:;)]", parts[i]):
            parts[i] = r"\ " + parts[i]
        if i + 1 < len(parts) and parts[i + 1][0] == "`" and re.search(r"[^\s(]\Z", parts[i]):
            parts[i] += r"\ "
    lines[:] = "".join(parts).split("\n")


def _name_base(app, what, name, thing, options, lines):
    if what == "class" and (bases := _listed_bases(thing)):
        base = next(iter(bases))
        if f"`{base.__name__}`" not in thing.__doc__:
            lines += ["", f"It also has the methods and fields of `{bases[base]}`.", ""]


def _may_link(node):
    """It is in running text, and in no link yet."""
    while isinstance(node.parent, nodes.inline):
        node = node.parent
    return isinstance(node.parent, nodes.paragraph)


def _tidy(app, tree):
    """Write `rel.` for the package, hide private modules, and link code that is a listed name."""
    for prefix in tree.findall(addnodes.desc_addname):
        public = {"jaxrel.": "rel.", "jaxrel.plot.": "rel.plot."}.get(prefix.astext(), "")
        prefix[:] = [nodes.Text(public)]
    # Sphinx calls a class's fields its variables, which here means something else.
    for label in tree.findall(nodes.field_name):
        if label.astext() == "Variables":
            label[:] = [nodes.Text("Fields")]
    # Elsewhere a bare `Gumbel` may be another library's.
    in_reference = app.env.docname.startswith((_REFERENCE, "docs/generated/"))
    for code in list(tree.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        if not (in_reference or name.startswith("rel.")):
            continue
        if name[:1].isupper() and name not in _listed():
            name = f"rel.{name}"
        if name in _listed() and _may_link(code):
            link = addnodes.pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=_listed()[name][0]
            )
            code.parent.replace(code, link)


def setup(app):
    app.connect("builder-inited", _write_pages)
    app.connect("source-read", _add_toctree)
    app.connect("autodoc-process-signature", _hide_constructor)
    # Napoleon reads the docstring between these two.
    app.connect("autodoc-process-docstring", _escape, priority=400)
    app.connect("autodoc-process-docstring", _name_base, priority=600)
    app.connect("doctree-read", _tidy)
