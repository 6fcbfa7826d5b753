"""Sphinx settings for the manual, and a hook that shows each parameter's type in the reference."""

import inspect
import re
import sys
from importlib.metadata import version as installed
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, ForwardRef, Literal, Union, get_args, get_origin

from numpy import ndarray
from numpy.typing import ArrayLike

import varma  # noqa: F401  (loads the modules that define the aliases)

project = "varma"
author = "the varma developers"
project_copyright = f"2026, {author}"
version = release = installed("varma")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
napoleon_use_ivar = True
python_use_unqualified_type_names = True
autodoc_typehints = "none"  # autodoc would spell out every alias, so `add_types` does this job
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "inherited-members": "object, str, BaseException"}


def alternatives(hint: Any) -> list[Any]:
    """Return the members of a union, or any other type as a list of one."""
    return list(get_args(hint)) if get_origin(hint) in (Union, UnionType) else [hint]


def explained_aliases() -> dict[str, list[Any]]:
    """Return the members of each alias that api.md explains, by name and the largest first."""
    page = Path(__file__).with_name("api.md").read_text(encoding="utf-8")
    modules = [module for name, module in sys.modules.items() if name.startswith("varma.")]
    defined = {name: value for module in modules for name, value in vars(module).items()}
    aliases = {name: alternatives(defined[name]) for name in re.findall(r"py:type:: (\w+)", page)}
    return dict(sorted(aliases.items(), key=lambda item: -len(item[1])))


ALIASES = {"ArrayLike": alternatives(ArrayLike)} | explained_aliases()


def type_text(hint: Any) -> str:
    """Write a type with the explained aliases by name, and all other aliases spelt out."""
    members, names = alternatives(hint), []
    for name, alias in ALIASES.items():
        if all(member in members for member in alias):
            members = [member for member in members if member not in alias]
            names.append(name)
    texts = [*map(member_text, members), *names]
    return " | ".join(sorted(dict.fromkeys(texts), key="None".__eq__))  # None comes last


def member_text(hint: Any) -> str:
    """Write a type that is no union, without module names or uninformative arguments."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " | ".join(map(repr, arguments))
    if isinstance(hint, list):  # the arguments of a Callable
        return f"[{', '.join(map(type_text, hint))}]"
    if origin not in (None, ndarray) and set(map(type_text, arguments)) - {"Any", "..."}:
        return f"{origin.__name__}[{', '.join(map(type_text, arguments))}]"
    if isinstance(hint, ForwardRef):
        return hint.__forward_arg__
    if hint is NoneType or hint is ...:
        return "None" if hint is NoneType else "..."
    return getattr(origin or hint, "__name__", str(hint))


def add_types(_app: Any, _kind: str, _name: str, call: Any, _opts: Any, lines: list[str]) -> None:
    """Add a `:type:` field before each `:param:` field that napoleon made from a docstring."""
    for i, line in reversed(list(enumerate(lines))):
        if field := re.match(r":param (\w+):", line):
            parameter = inspect.signature(call).parameters[field[1]]
            if parameter.annotation not in (Any, parameter.empty):
                lines.insert(i, f":type {field[1]}: {type_text(parameter.annotation)}")


def setup(app: Any) -> None:
    """Run `add_types` after napoleon, whose priority is the default of 500."""
    app.connect("autodoc-process-docstring", add_types, priority=600)
