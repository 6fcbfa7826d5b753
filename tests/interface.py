"""The public interface as plain values: names, signatures and the command's options.

`python -m tests.interface > tests/reference/interface-NAME.json` records it at a release.
"""

import argparse
import inspect
import json

import varma
from varma.cli.options import parser


def signature(function):
    """A line for each parameter: its name, its kind and any default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        f"{one.name} {one.kind.name}" + ("" if one.default is one.empty else f" {_default(one)}")
        for one in parameters
    ]


def _default(parameter):
    return getattr(parameter.default, "__name__", None) or repr(parameter.default)


def members(kind):
    """The public methods with their signatures, and the attributes."""
    annotated = [name for base in kind.__mro__ for name in inspect.get_annotations(base)]
    inherited = set(dir(str)) | set(dir(Exception)) if issubclass(kind, str | Exception) else ()
    for name in sorted({*dir(kind), *annotated}.difference(inherited)):
        if not name.startswith("_"):
            member = getattr(kind, name, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            yield name, signature(member) if is_method else None


def options():
    """Each subcommand's options, with their choices."""
    actions = parser()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {spelling}": list(action.choices or ())
        for command, one in commands.choices.items()
        for action in one._actions
        for spelling in action.option_strings
    }


# The constructors of results are private.
CONSTRUCTED = (
    "Model",
    "StateSpace",
    "Likelihood",
    "Instrument",
    "Signs",
    "Minnesota",
    "MaxShare",
    "Restrictions",
)


def describe():
    """Every public name, with its signature if it has one; and the command's options."""
    things = {name: getattr(varma, name) for name in varma.__all__}
    for module in ("datasets", "transforms"):
        inside = getattr(varma, module)
        things |= {f"{module}.{name}": getattr(inside, name) for name in inside.__all__}
    names, bases = {}, {}
    for name, thing in things.items():
        is_called = inspect.isfunction(thing) or name in CONSTRUCTED
        names[name] = signature(thing) if is_called else None
        if inspect.isclass(thing):
            names |= {f"{name}.{member}": found for member, found in members(thing)}
            if issubclass(thing, Exception):
                bases[name] = [base.__name__ for base in thing.__mro__[1:-2]]
    return {"names": names, "bases": bases, "options": options()}


if __name__ == "__main__":
    lines = [
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in describe().items()
    ]
    print("{" + ",\n".join(lines) + "}")
