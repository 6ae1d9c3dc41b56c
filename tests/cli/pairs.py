"""Runs each verb with each of its options, and with each pair of them, as its own --help lists them.

usage: pairs.py NSCLONE   in a directory with the files disk and key

Without LONG in the environment, only every third pair is run.
"""
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

NSCLONE = sys.argv[1]
RECIPIENT = subprocess.check_output(["age-keygen", "-y", "key"], text=True).strip()

OPERANDS = {
    "probe": [["../disk"]],
    "map": [["../disk"]],
    "snapshot": [["../disk", "new"]],
    "restore": [["../child", "new"]],
    "verify": [["../child"], ["folder"]],
    "info": [["../child"]],
    "migrate": [["source", "new"], ["source", "host:new"]],
    "receive": [[]],
    "backup": [["../disk", "folder"]],
    "list": [["folder"]],
    "prune": [["folder", "--keep-last=1"]],
    "track": [[]],
    "flatten": [["../child", "new"]],
}

VALUES = {
    "--parent": "../image",
    "--against": "../disk",
    "--rsh": "../bin/ssh",
    "--remote-nsclone": NSCLONE,
    "--allow": "new",
    "--on-pause": "true",
    "--on-resume": "true",
    "--max-pause": "1m",
    "--freeze-limit": "1m",
    "--timeout": "1m",
    "--metrics": "metrics",
    "--recipient": RECIPIENT,
    "--recipients-file": "../recipients",
    "--identity": "../key",
    "--passphrase-file": "../passphrase",
    "--keep-within": "1d",
    "--reread-every": "1d",
    "--state-dir": "state",
    "--at": "2100-01-01",
    "--rate": "1G",
    "--size": "4M",
    "--capacity": "4M",
}

# These do nothing by themselves, so they come with what they need.
NEEDS = {name: ["--live", "--on-pause=true"] for name in ("--live", "--max-pause", "--throttle", "--unshared", "--freeze-limit", "--on-pause", "--on-resume", "--final")}
NEEDS["--reread-every"] = ["--track"]

# A passphrase takes a second to stretch, so the verbs that write an image try it only beside these.
BESIDE_PASSPHRASE = ("--recipient", "--identity", "--verify", "--dry-run", "--live", "--packed", "--parent", "--track", "--merge",
                     "--keep-last", "--metrics", "--state-dir", "--json")


def output_of(*words):
    return subprocess.check_output([NSCLONE, *words], text=True)


def options_of(verb):
    """Each option as a list of words, once for each of its choices."""
    listed = re.findall(r"^  (?:-.,|   ) (--[a-z-]+)(?: (\S+))?", output_of(verb, "--help"), re.MULTILINE)
    for name, argument in listed:
        if name == "--help":
            continue
        values = argument.removesuffix("|N").split("|")[1:] if "|" in argument else [VALUES.get(name, "1")]
        for word in [f"{name}={value}" for value in values] if argument else [name]:
            yield [word, *NEEDS.get(name, [])]


def contents(directory):
    return {os.path.join(above, name): os.path.getsize(os.path.join(above, name))
            for above, _, names in os.walk(directory) for name in names}


def problem_with(words, result, changed):
    error = result.stderr.decode(errors="replace")
    if result.returncode not in range(6):
        return f"exit {result.returncode}"
    if result.returncode in (1, 4, 5) and words[0] != "receive":
        return f"exit {result.returncode}, although nothing is wrong: {error}"
    if "does not apply" in error:
        return "the library refuses what the command takes"
    if result.returncode != 0 and not error and "--json" not in words:
        return "it failed in silence"
    if "--dry-run" in words and changed:
        return "a dry run wrote"
    if "--json" in words and words[0] != "receive":
        json.loads(result.stdout)
    return None


def run(numbered):
    number, words = numbered
    directory = f"run{number}"
    os.mkdir(directory)
    if "folder" in words:
        shutil.copytree("folder", f"{directory}/folder")
    if "source" in words:
        subprocess.check_call(["cp", "disk", f"{directory}/source"])
    before = contents(directory)
    result = subprocess.run([NSCLONE, *words], cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, timeout=300)
    changed = contents(directory) != before
    if "--final" in words:
        subprocess.run(["chattr", "-i", f"{directory}/source"], capture_output=True)
    shutil.rmtree(directory)
    return words, result.returncode, problem_with(words, result, changed)


def is_slow(*pair):
    others = [option[0] for option in pair if option and not option[0].startswith("--passphrase-file")]
    return all(pair) and len(others) == 1 and not others[0].startswith(BESIDE_PASSPHRASE)


def cases():
    verbs = re.findall(r"^  nsclone ([a-z]+)", output_of("--help"), re.MULTILINE)
    assert set(verbs) == set(OPERANDS), verbs
    for verb in verbs:
        for number, (first, second) in enumerate(itertools.combinations([[], *options_of(verb)], 2)):
            if first and number % 3 != 0 and not os.environ.get("LONG"):
                continue
            if first and first[0].split("=")[0] == second[0].split("=")[0]:
                continue
            if verb in ("snapshot", "backup", "flatten") and is_slow(first, second):
                continue
            for operands in OPERANDS[verb]:
                yield [verb, *operands, *first, *second]


os.mkdir("bin")
with open("bin/ssh", "w") as ssh:
    ssh.write('#!/bin/sh\nshift\nexec "$@"\n')
os.chmod("bin/ssh", 0o755)
os.environ["PATH"] = os.pathsep.join([os.path.abspath("bin"), os.path.dirname(NSCLONE), os.environ["PATH"]])
for name, text in ("recipients", RECIPIENT), ("passphrase", "secret"):
    with open(name, "w") as file:
        file.write(text + "\n")
for setup in ["snapshot", "disk", "image"], ["snapshot", "--parent", "image", "disk", "child"], *[["backup", "disk", "folder"]] * 2:
    subprocess.run([NSCLONE, *setup], check=True, capture_output=True)

with ThreadPoolExecutor(3) as pool:
    results = list(pool.map(run, enumerate(cases())))
problems = [f"{' '.join(words)}: {problem}" for words, _, problem in results if problem]
successes = sum(status == 0 for _, status, _ in results)
print(f"{len(results)} runs, of which {successes} succeeded", *problems[:30], sep="\n")
sys.exit(1 if problems or successes < len(results) / 2 else 0)
