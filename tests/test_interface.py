"""Whatever interface.txt records as released still works. The interface may grow.

Run this file when a release is made, to record its additions.
"""

import ast
import dataclasses
import inspect
import subprocess
import sys
import typing
from functools import cached_property
from pathlib import Path

import pytest

import histmatch as hm
from histmatch.cli.app import build

RECORD = Path(__file__).with_name("interface.txt")
PACKAGES = ("analysis", "emulators", "plot", "samplers", "testbed")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature([p for p in shown if not p.name.startswith("_")]))


def own_classes(annotation):
    """Yield the package's classes that appear anywhere in a type."""
    if inspect.isclass(annotation) and annotation.__module__.startswith("histmatch"):
        yield annotation
    for part in typing.get_args(annotation):
        yield from own_classes(part)


def members(label, kind, returned):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found = {field.name: field for field in fields}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("histmatch"):
            found = vars(base) | found
    for name, member in sorted(found.items()):
        if name.startswith("_"):
            continue
        method = inspect.isfunction(member) or isinstance(member, classmethod)
        yield f"{label}.{name}{signature(getattr(kind, name)) if method else ''}"
        getter = (
            member.func if isinstance(member, cached_property) else getattr(member, "fget", member)
        )
        returned += own_classes(getattr(getter, "__annotations__", {}).get("return"))
        returned += own_classes(getattr(member, "type", None))


def python_interface():
    seen, returned = set(), []
    for prefix, module in [("hm", hm), *((f"hm.{p}", getattr(hm, p)) for p in PACKAGES)]:
        for name in sorted(module.__all__):
            thing, label = getattr(module, name), f"{prefix}.{name}"
            if inspect.isclass(thing) and thing not in seen:
                seen.add(thing)
                built = not (
                    issubclass(thing, Exception | hm.Region) or getattr(thing, "_is_protocol", 0)
                )
                yield label + (signature(thing) if built else "")
                yield from members(label, thing, returned)
            elif callable(thing) and not inspect.isclass(thing):
                yield label + signature(thing)
                returned += own_classes(inspect.signature(thing).return_annotation)
            else:
                yield label
    for kind in returned:  # results that users reach without naming their class
        if kind not in seen:
            seen.add(kind)
            yield from members(kind.__name__, kind, returned)


def command_line():
    group = build()
    for name, command in [("", group), *sorted(group.commands.items())]:
        for parameter in command.params:
            flags = " ".join(sorted([*parameter.opts, *parameter.secondary_opts]))
            yield " ".join(["histmatch", name, flags]).replace("  ", " ")


def interface():
    return [*python_interface(), *command_line()]


def parameters(line):
    """Return the positional parameters in order, and those that need no position."""
    text = line[line.index("(") :].replace("<factory>", "factory")
    args = ast.parse(f"def f{text}: pass").body[0].args
    defaults = [None] * (len(args.args) - len(args.defaults)) + args.defaults
    pairs = zip([*args.args, *args.kwonlyargs], [*defaults, *args.kw_defaults], strict=True)
    named = [(arg.arg, default and ast.unparse(default)) for arg, default in pairs]
    rest = {(star, "") for star, arg in (("*", args.vararg), ("**", args.kwarg)) if arg}
    return named[: len(args.args)], {*named[len(args.args) :], *rest}


def honours(new, old):
    """Tell whether every use of the recorded line `old` means the same under `new`."""
    if "(" not in old or "(" not in new:
        arguments = [[word for word in line.split() if word[0] != "-"] for line in (new, old)]
        return arguments[0] == arguments[1] and set(old.split()) <= set(new.split())
    if new.partition("(")[0] != old.partition("(")[0]:
        return False
    (ordered, keywords), (was_ordered, was_keywords) = parameters(new), parameters(old)
    rest = {*ordered[len(was_ordered) :], *keywords}
    if ("*", "") in was_keywords and ordered != was_ordered:
        return False
    required = any(default is None for _, default in rest - was_keywords)
    return ordered[: len(was_ordered)] == was_ordered and was_keywords <= rest and not required


def broken(now, recorded):
    return [old for old in recorded if old not in now and not any(honours(n, old) for n in now)]


def test_nothing_that_was_released_is_lost_or_changed():
    now, recorded = interface(), RECORD.read_text("utf-8").splitlines()
    assert broken(now, recorded) == []


@pytest.mark.parametrize(
    ("line", "allowed"),
    [
        ("f(a, b=1, new=2, *, c=3, other=4)", True),
        ("f(a, b=1, c=3)", True),
        ("f(a, new=2, b=1, *, c=3)", False),
        ("f(a, b=2, *, c=3)", False),
        ("f(a, *, b=1, c=3)", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c=3, needed)", False),
        ("f", False),
        ("g(a, b=1, *, c=3)", False),
    ],
)
def test_only_additions_are_allowed(line, allowed):
    assert honours(line, "f(a, b=1, *, c=3)") == allowed


def test_a_flag_may_gain_a_spelling_but_not_lose_one():
    assert honours("histmatch ask --count -n", "histmatch ask -n")
    assert not honours("histmatch ask --file", "histmatch ask --file -f")
    assert not honours("histmatch run -n", "histmatch ask -n")


def test_heavy_libraries_wait_until_they_are_needed():
    script = (
        "import sys, histmatch as hm; hm.Study({'a': (0, 1)}, {'y': hm.Target(0, sd=1)});"
        "print(*{'torch', 'numba', 'matplotlib', 'sklearn', 'dask'} & set(sys.modules))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not done.stdout.strip()


if __name__ == "__main__":
    if lost := broken(interface(), RECORD.read_text("utf-8").splitlines()):
        sys.exit(f"these would be lost: {lost}")
    RECORD.write_text("\n".join(interface()) + "\n", "utf-8")
