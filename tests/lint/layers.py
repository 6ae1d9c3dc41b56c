"""Checks that the modules of src/ form layers, and prints each breach.

usage: layers.py ROOT BUILD

A module is X.c with X.h. It depends on the modules whose headers it includes, and on those that define the symbols
which its object file uses. The rules are:

- No modules depend on each other in a circle.
- No include points up the table of folders in docs/architecture.md.
- The clients include only nsclone.h and headers of their own folder.
"""
import json
import re
import shlex
import subprocess
import sys
from collections import defaultdict, deque
from pathlib import Path

CLIENTS = {"cli", "nbdkit"}

root, build = (Path(argument).resolve() for argument in sys.argv[1:])
src = root / "src"
files = sorted(src.rglob("*.[ch]"))
folders = re.findall(r"^\| *`?src/([\w/]+?)/?`? *\|", (root / "docs/architecture.md").read_text(), re.MULTILINE)


def module_of(path):
    return str(path.relative_to(src).with_suffix(""))


def folder_of(path):
    """The row of the table that covers a file, or None. A subfolder needs no row of its own."""
    return next((str(above) for above in path.relative_to(src).parents if str(above) in folders), None)


def includes_of(path):
    """The headers under src/ that a file includes."""
    for bracket, name in re.findall(r'^\s*#\s*include\s*(["<])([^">]+)', path.read_text(), re.MULTILINE):
        places = [path.parent, src] if bracket == '"' else [src]
        header = next(((place / name).resolve() for place in places if (place / name).is_file()), None)
        if header is not None and src in header.parents:
            yield header


def object_files():
    """Each source under src/ that is part of the product, with its object file."""
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"])
        source = Path(entry["file"]).resolve()
        output = Path(entry["directory"], words[words.index("-o") + 1]).resolve()
        if src in source.parents and build / "tests" not in output.parents:
            yield source, output


def symbols(objects, option):
    """Each symbol with its source. nm is slow to start, so it gets all object files at once."""
    sources = {str(output): source for source, output in objects}
    command = ["nm", "--extern-only", "--portability", "--print-file-name", option, *sources]
    for line in subprocess.check_output(command, text=True).splitlines():
        output, _, fields = line.rpartition(": ")
        yield fields.split()[0], sources[output]


def dependencies():
    """For each module, the modules that it depends on, each with one reason."""
    graph = defaultdict(dict)
    for path in files:
        for header in includes_of(path):
            graph[module_of(path)].setdefault(module_of(header), f"{path.relative_to(src)} includes {header.relative_to(src)}")

    objects = sorted(object_files())
    if not objects:
        sys.exit(f"{build} has no object files of {src}")
    definers = dict(symbols(objects, "--defined-only"))
    for name, source in symbols(objects, "--undefined-only"):
        if name in definers:
            reason = f"{source.relative_to(src)} uses {name} of {definers[name].relative_to(src)}"
            graph[module_of(source)].setdefault(module_of(definers[name]), reason)
    return graph


def shortest_circle(graph, start):
    """The modules of the shortest circle through a module, beginning with that module, or None."""
    paths = deque([[start]])
    seen = {start}
    while paths:
        path = paths.popleft()
        for module in graph.get(path[-1], {}):
            if module == start and len(path) > 1:
                return path
            if module not in seen:
                seen.add(module)
                paths.append([*path, module])
    return None


def circles():
    graph = dependencies()
    reported = set()
    for start in sorted(graph):
        circle = shortest_circle(graph, start)
        if circle is not None and frozenset(circle) not in reported:
            reported.add(frozenset(circle))
            reasons = (graph[user][used] for user, used in zip(circle, [*circle[1:], start]))
            yield "a circle:\n    " + "\n    ".join(reasons)


def wrong_includes():
    for unlisted in sorted({path.parent for path in files if folder_of(path) is None}):
        yield f"{unlisted.relative_to(root)} has no row in the table of docs/architecture.md"
    for path in files:
        for header in includes_of(path):
            ours, theirs = folder_of(path), folder_of(header)
            if ours is None or theirs is None or ours == theirs:
                continue
            include = f"{path.relative_to(src)} includes {header.relative_to(src)}"
            if ours in CLIENTS:
                yield f"{include}, but may include only nsclone.h and its own folder"
            elif folders.index(theirs) < folders.index(ours):
                yield f"{include}, which is higher in the table of docs/architecture.md"


breaches = [*wrong_includes(), *circles()]
sys.exit("\n".join(breaches) or None)
