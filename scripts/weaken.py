#!/usr/bin/env python3
"""Shows that the loom models catch a weaker library, by breaking it in a temporary copy.

    scripts/weaken.py [TEXT]    only the models whose names contain TEXT, and their listed weakenings

Every fence, and every ordering above Relaxed, is found in the source and weakened in turn. Some
model has to fail, unless weaken.toml says why none can. That file also lists changes to the logic.
All are compiled in at once, each behind a run-time switch, so there is one build.

The script fails if a pattern is not found exactly once, a model fails without a weakening, a
weakening survives, or a model catches none. It needs Python 3.11.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TIMEOUT_SECONDS = 300
WEAKER = {
    "Acquire": ["Relaxed"],
    "Release": ["Relaxed"],
    "AcqRel": ["Acquire", "Release"],
    "SeqCst": ["Relaxed"],
}
SYNCHRONISATION = re.compile(
    r"(?P<fence>\b(?:compiler_)?fence\(Ordering::\w+\)|\b\w+\.(?:light_fence|fence\.pass)\(\))"
    r"|(?P<heavy>(?<!fn )\bheavy_fence\(\))"
    rf"|(?P<path>(?:Ordering::)?)\b(?P<ordering>{'|'.join(WEAKER)})\b"
)
SWITCH = """
pub fn weakened(number: usize) -> bool {
    static CHOSEN: std::sync::LazyLock<Option<usize>> =
        std::sync::LazyLock::new(|| std::env::var("WEAKENING").ok()?.parse().ok());
    *CHOSEN == Some(number)
}
"""


@dataclass
class Weakening:
    what: str
    file: str
    span: tuple[int, int]
    new: str
    # Empty for one that was found in the source, which any model may catch.
    fails: list[str] = field(default_factory=list)


def blank(source: str, unwanted: str) -> str:
    return re.sub(unwanted, lambda found: re.sub(r".", " ", found[0]), source)


def pattern(code: str) -> re.Pattern[str]:
    """Matches `code` whatever its line breaks, spaces and trailing commas."""
    tokens = re.findall(r"\w+|\S", code)
    parts = [rf"\b{token}\b" if token.isidentifier() else re.escape(token) for token in tokens]
    parts = [r"(?:,\s*)?" + part if part in (r"\)", r"\]", r"\}") else part for part in parts]
    return re.compile(r"\s*".join(parts))


def find_once(code: str, source: str, start: int, end: int) -> tuple[int, int]:
    found = list(pattern(code).finditer(source, start, end))
    if len(found) != 1:
        raise LookupError(f"`{code}` occurs {len(found)} times")
    return found[0].span()


def locate(weakening: dict[str, Any], source: str) -> tuple[int, int]:
    """The span of the expression `old`, inside the braces that follow `within`."""
    source = blank(source, r"//.*")
    _, start = find_once(weakening["within"], source, 0, len(source))
    depth = 0
    for brace in re.compile("[{}]").finditer(source, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return find_once(weakening["old"], source, start, brace.end())
    raise LookupError(f"`{weakening['within']}` has no body")


def listed(entries: list[dict[str, Any]]) -> Iterator[Weakening]:
    missing = []
    for entry in entries:
        try:
            span = locate(entry, (ROOT / entry["file"]).read_text())
        except (LookupError, FileNotFoundError) as error:
            missing.append(f"{entry['file']}: {entry['what']}: {error}")
            continue
        yield Weakening(entry["what"], entry["file"], span, entry["new"], entry["fails"])
    if missing:
        sys.exit("\n".join(["weaken.toml no longer matches the source:", *missing]))


def derived(unmodelled: list[dict[str, Any]]) -> Iterator[Weakening]:
    """One for each fence and each ordering in the library, but for those that are excused."""
    excused = {(entry["file"], name) for entry in unmodelled for name in entry["functions"]}
    unused = set(excused)
    for path in sorted((ROOT / "src").rglob("*.rs")):
        file = str(path.relative_to(ROOT))
        source = blank(path.read_text(), r"//.*|\buse [^;]*;|#\[cfg\(test\)\]\nmod tests \{[\s\S]*")
        for found in SYNCHRONISATION.finditer(source):
            function = re.findall(r"\bfn (\w+)", source[: found.start()])[-1]
            unused.discard((file, function))
            if (file, function) in excused:
                continue
            if found["ordering"]:
                weaker = [found["path"] + ordering for ordering in WEAKER[found["ordering"]]]
            else:
                weaker = ["std::io::Result::Ok(())" if found["heavy"] else "()"]
            line = source.count("\n", 0, found.start()) + 1
            for new in weaker:
                yield Weakening(f"{file}:{line}: {found[0]} -> {new}", file, found.span(), new)
    if unused:
        sys.exit(f"weaken.toml excuses functions that need no excuse: {sorted(unused)}")


def patch(copy: Path, weakenings: list[Weakening]) -> None:
    """Makes each span a choice between it and `new`. One may lie inside another."""
    insertions = defaultdict(list)
    for number, weakening in enumerate(weakenings):
        start, end = weakening.span
        choice = f"(if loom_tests::weakened({number}) {{ {weakening.new} }} else {{ "
        insertions[copy / weakening.file] += [(start, -end, choice), (end, -sys.maxsize, " })")]
    for path, texts in insertions.items():
        source = path.read_text()
        for at, _, text in sorted(texts, reverse=True):
            source = source[:at] + text + source[at:]
        path.write_text(source)
    with open(copy / "loom-tests/src/lib.rs", "a") as library:
        library.write("extern crate self as loom_tests;" + SWITCH)


def build(copy: Path) -> dict[str, str]:
    """Maps the name of each model to its test binary."""
    # A directory of its own, so that no ordinary build can pick up a weakened artefact.
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "weaken"
    command = ["cargo", "test", "-p", "loom-tests", "--test", "core", "--test", "gate"]
    command += ["--no-run", "--message-format=json"]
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
        # The gate's modules `with...` are weakened already.
        models |= dict.fromkeys(re.findall(r"^(?!with)(\S+): test$", listing, re.MULTILINE), binary)
    return models


def failure(binary: str, model: str, number: int | None = None) -> str | None:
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


def check(models: dict[str, str], weakenings: list[Weakening], wanted: str) -> Iterator[str]:
    """Yields each problem."""
    named = {model for weakening in weakenings for model in weakening.fails}
    yield from (f"{model}: no such model" for model in named if model not in models)
    seconds = {}
    for model in (model for model in models if wanted in model):
        start = time.monotonic()
        if cause := failure(models[model], model):
            yield f"{model}: fails without a weakening: {cause}"
        else:
            seconds[model] = time.monotonic() - start
    if not seconds:
        yield f"no passing model's name contains `{wanted}`"
    quickest_first, useful = sorted(seconds, key=seconds.__getitem__), set()

    def catches(model: str, number: int) -> bool:
        if cause := failure(models[model], model, number):
            print(f"{weakenings[number].what}\n    {model}: {cause}", flush=True)
            useful.add(model)
        return cause is not None

    for number, weakening in enumerate(weakenings):
        for model in weakening.fails:
            if model in seconds and not catches(model, number):
                yield f"{model}: survives: {weakening.what}"
    found = [number for number, weakening in enumerate(weakenings) if not weakening.fails]
    for number in [] if wanted else found:
        if not any(catches(model, number) for model in quickest_first):
            yield f"no model catches {weakenings[number].what}"
    for model in quickest_first:
        if model not in useful and not any(catches(model, number) for number in found):
            yield f"{model}: catches no weakening"


def main() -> None:
    if len(sys.argv) > 2 or any(argument.startswith("-") for argument in sys.argv[1:]):
        sys.exit(__doc__)
    settings = tomllib.loads((ROOT / "scripts/weaken.toml").read_text())
    weakenings = [*listed(settings["weakening"]), *derived(settings["unmodelled"])]
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory) / "copy"
        # Fresh times, so that cargo never takes an earlier copy's build for this one's.
        skipped = shutil.ignore_patterns("target", ".git")
        shutil.copytree(ROOT, copy, ignore=skipped, copy_function=shutil.copyfile)
        patch(copy, weakenings)
        problems = []
        for problem in check(build(copy), weakenings, "".join(sys.argv[1:])):
            print(problem, flush=True)
            problems.append(problem)
    if problems:
        sys.exit("\n".join(["", *problems]))
    print("\nevery weakening was caught")


if __name__ == "__main__":
    main()
