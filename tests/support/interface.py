"""The public interface as a list of lines. Run it to record that of a new version."""

import argparse
import inspect
import re
import sys
from pathlib import Path

import parlss
from parlss import cli

RECORDS = Path(__file__).parents[1] / "fixtures/interfaces"

# Members of the public classes that only parlss itself uses.
INTERNAL = {
    *("as_forced", "dynamics", "has_field", "is_known_forced", "parameter_values"),
    *("allowing_gaps", "may_have_gaps", "require_fields", "space", "takes_time"),
}


def _arguments(label, function):
    yield label
    for i, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{label} takes {name} in place {i}"
        elif argument.kind is argument.KEYWORD_ONLY:
            yield f"{label} takes {name}"


def _members(label, kind):
    yield label
    if issubclass(kind, BaseException):
        yield from (f"{label} is a {base.__name__}" for base in kind.__mro__[1:])
        return
    is_made_by_users = kind in (parlss.Model, parlss.Stepper)
    yield from _arguments(f"{label}()", kind) if is_made_by_users else ()
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - INTERNAL
    for name in (name for name in names if not name.startswith("_")):
        member = getattr(kind, name, None)
        if inspect.isroutine(member):
            yield from _arguments(f"{label}.{name}", member)
        else:
            yield f"{label}.{name}"


def _flags():
    for module in cli.COMMANDS:
        parser = argparse.ArgumentParser("parlss")
        module.add_arguments(parser)
        for flag, choices in re.findall(
            r"(?<![\w-])(--?[a-z-]+) ?([a-z|]*)", parser.format_usage()
        ):
            command = f"parlss {module.__name__.rpartition('.')[2]} {flag}"
            yield from (f"{command} {choice}".strip() for choice in ["", *choices.split("|")])


def current():
    lines = set(_flags())
    for name in parlss.__all__:
        x = getattr(parlss, name)
        describe = _members if isinstance(x, type) else _arguments
        lines |= set(describe(name, x)) if callable(x) else {name}
    return sorted(lines)


if __name__ == "__main__":
    record = RECORDS / f"{sys.argv[1] if sys.argv[1:] else parlss.__version__}.txt"
    with open(record, "x") as file:  # a version's record never changes
        print(*current(), sep="\n", file=file)
