#!/usr/bin/env python3
"""Shows that every loom model can fail, by breaking what it guards in a temporary copy.

    scripts/weaken.py [TEXT]    only the weakenings whose models' names contain TEXT

The weakenings are listed in weaken.toml. All are compiled in at once, each behind a run-time
switch, so there is one build. The script fails if a pattern is not found exactly once, a model
fails without a weakening, a model survives one, or a model has none. It needs Python 3.11.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TIMEOUT_SECONDS = 300
SWITCH = """
pub fn weakened(number: usize) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("WEAKENING").ok()?.parse().ok());
    *CHOSEN == Some(number)
}
"""


def pattern(code):
    """Matches `code` whatever its line breaks, spaces and trailing commas."""
    tokens = re.findall(r"\w+|\S", code)
    parts = [rf"\b{token}\b" if token.isidentifier() else re.escape(token) for token in tokens]
    parts = [r"(?:,\s*)?" + part if part in (r"\)", r"\]", r"\}") else part for part in parts]
    return re.compile(r"\s*".join(parts))


def find_once(code, source, start, end):
    found = list(pattern(code).finditer(source, start, end))
    if len(found) != 1:
        raise LookupError(f"`{code}` occurs {len(found)} times")
    return found[0].span()


def locate(weakening, source):
    """The span of the expression `old`, inside the braces that follow `within`."""
    source = re.sub(r"//.*", lambda comment: " " * len(comment[0]), source)
    _, start = find_once(weakening["within"], source, 0, len(source))
    depth = 0
    for brace in re.compile("[{}]").finditer(source, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return find_once(weakening["old"], source, start, brace.end())
    raise LookupError(f"`{weakening['within']}` has no body")


def patch(copy, weakenings):
    """Makes each `old` a choice between it and `new`. One `old` may lie inside another."""
    insertions, missing = defaultdict(list), []
    for number, weakening in enumerate(weakenings):
        path = copy / weakening["file"]
        try:
            start, end = locate(weakening, path.read_text())
        except (LookupError, FileNotFoundError) as error:
            missing.append(f"{weakening['file']}: {weakening['what']}: {error}")
            continue
        choice = f"(if loom_tests::weakened({number}) {{ {weakening['new']} }} else {{ "
        insertions[path] += [(start, -end, choice), (end, -sys.maxsize, " })")]
    if missing:
        sys.exit("\n".join(["weaken.toml no longer matches the source:", *missing]))
    for path, texts in insertions.items():
        source = path.read_text()
        for at, _, text in sorted(texts, reverse=True):
            source = source[:at] + text + source[at:]
        path.write_text(source)
    with open(copy / "loom-tests/src/lib.rs", "a") as library:
        library.write("extern crate self as loom_tests;" + SWITCH)


def build(copy):
    """Maps the name of each model to its test binary."""
    # A directory of its own, so that no ordinary build can pick up a weakened artefact.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "weaken"
    command = ["cargo", "test", "-p", "loom-tests", "--test", "core", "--no-run", "--message-format=json"]
    built = subprocess.run(
        [*command, "--target-dir", target], cwd=copy, stdout=subprocess.PIPE, text=True
    )
    messages = [json.loads(line) for line in built.stdout.splitlines()]
    if built.returncode != 0:
        reports = [message["message"] for message in messages if "message" in message]
        errors = [report["rendered"] for report in reports if report["level"] == "error"]
        sys.exit("".join(errors) + "the weakened copy does not build")
    models = {}
    for binary in filter(None, (message.get("executable") for message in messages)):
        listing = subprocess.check_output([binary, "--list"], text=True)
        models |= dict.fromkeys(re.findall(r"^(\S+): test$", listing, re.MULTILINE), binary)
    return models


def failure(binary, model, number=""):
    """Why the model fails, or None if it passes."""
    ran = subprocess.run(
        [binary, "--exact", model, "--nocapture"],
        env=os.environ | {"WEAKENING": str(number), "RUST_BACKTRACE": "0"},
        capture_output=True,
        text=True,
        timeout=TIMEOUT_SECONDS,
    )
    if ran.returncode == 0:
        return None
    panic = re.search(r"panicked at .*\s+(.*)", ran.stderr)
    return panic[1][:100] if panic else f"exit status {ran.returncode}"


def check(models, weakenings, wanted):
    """Yields each problem."""
    guards = defaultdict(list)
    for number, weakening in enumerate(weakenings):
        for model in weakening["fails"]:
            guards[model].append((number, weakening["what"]))
    yield from (f"{model}: no such model" for model in guards if model not in models)
    chosen = [model for model in models if wanted in model]
    if not chosen:
        yield f"no model's name contains `{wanted}`"
    for model in chosen:
        print(model, flush=True)
        if not guards[model]:
            yield f"{model}: has no weakening"
        elif cause := failure(models[model], model):
            yield f"{model}: fails without a weakening: {cause}"
            continue
        for number, what in guards[model]:
            cause = failure(models[model], model, number)
            print(f"    {what}: {cause or 'SURVIVED'}", flush=True)
            if not cause:
                yield f"{model}: survives: {what}"


def main():
    if len(sys.argv) > 2 or any(argument.startswith("-") for argument in sys.argv[1:]):
        sys.exit(__doc__)
    weakenings = tomllib.loads((ROOT / "scripts/weaken.toml").read_text())["weakening"]
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory) / "copy"
        # Fresh times, so that cargo never takes an earlier copy's build for this one's.
        skipped = shutil.ignore_patterns("target", ".git")
        shutil.copytree(ROOT, copy, ignore=skipped, copy_function=shutil.copyfile)
        patch(copy, weakenings)
        problems = list(check(build(copy), weakenings, "".join(sys.argv[1:])))
    if problems:
        sys.exit("\n".join(["", *problems]))
    print("\nevery weakening was caught")


if __name__ == "__main__":
    main()
