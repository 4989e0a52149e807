"""Regenerate the tables of docs/validation from the code.

A comment in a page names the command whose printed tables replace those that follow it, up to the next such comment:

    <!-- python -m experiments.tables lines --runs 200; 180 CPU s; 0.3.0 -->

After the command come its cost and the version that made the tables, which a run rewrites. "CPU s, alone" marks a
command that measures time, and so gets the whole machine. The others run side by side, one on each core.
"""

import argparse
import hashlib
import json
import os
import pathlib
import re
import runpy
import shlex
import subprocess
import sys
from typing import NamedTuple

from experiments.benchmark import timing

ROOT = pathlib.Path(__file__).parents[1]
PAGES = ROOT / "docs" / "validation"
OUTPUTS = ROOT / "build" / "validation"
SOURCES = [ROOT / "ruq_jax", ROOT / "kernels", ROOT / "experiments"]
# Read without importing JAX, since this module is loaded again for each command.
VERSION = runpy.run_path(str(ROOT / "ruq_jax" / "version.py"))["__version__"]

_COMMENT = re.compile(r"^(<!-- *python.*)$", re.MULTILINE)
_MARKER = re.compile(r"<!-- (python -m [^;]+); (\d+) CPU s(, alone)?; [^;]+ -->")
_TABLE = re.compile(r"^\|.*(?:\n\|.*)*", re.MULTILINE)
_CELL_BORDER = re.compile(r"(?<!\\)\|")


class Section(NamedTuple):
    """A command, and the text of the page from its comment to the next."""

    command: str
    seconds: int
    is_alone: bool
    comment: str
    text: str


def read_page(page):
    """The text before the first command, and the sections."""
    start, *parts = _COMMENT.split(page.read_text(encoding="utf-8"))
    sections = []
    for comment, text in zip(parts[::2], parts[1::2], strict=True):
        if not (found := _MARKER.fullmatch(comment)):
            raise ValueError(
                f"{page.name} has {comment}, which should read <!-- python -m MODULE; 60 CPU s; estimated -->."
            )
        sections.append(Section(found[1], int(found[2]), bool(found[3]), comment, text))
    return start, sections


def tables_in(text):
    return _TABLE.findall(text)


def _cells(line):
    return [cell.strip() for cell in _CELL_BORDER.split(line.strip())[1:-1]]


def check_tables(printed, section, same_headers=False):
    """Raise a ValueError unless the printed tables can take the place of the section's."""
    new, old = tables_in(printed), tables_in(section.text)
    if len(new) != len(old):
        raise ValueError(f"It printed {len(new)} tables, and the page has {len(old)}.")
    for new_table, old_table in zip(new, old, strict=True):
        header, *rows = map(_cells, new_table.splitlines())
        if len(rows) < 2 or any(len(row) != len(header) for row in rows):
            raise ValueError(f"The table under {header} has no rows, or one of another width.")
        if same_headers and header != (expected := _cells(old_table.splitlines()[0])):
            raise ValueError(f"It printed the header {header}, and the page has {expected}.")


def _rewritten(section, output):
    check_tables(output["printed"], section)
    tables = iter(tables_in(output["printed"]))
    cost = f"{output['seconds']:.0f} CPU s{', alone' * section.is_alone}"
    comment = f"<!-- {section.command}; {cost}; {output['version']} -->"
    return section._replace(comment=comment, text=_TABLE.sub(lambda _: next(tables), section.text))


def rewrite(page, command, output):
    """Put a command's output into a page, which is read afresh because it may have been edited meanwhile."""
    start, sections = read_page(page)
    sections = [_rewritten(one, output) if one.command == command else one for one in sections]
    page.write_text(start + "".join(one.comment + one.text for one in sections), encoding="utf-8")


def source_digest():
    files = sorted(path for folder in SOURCES for path in folder.rglob("*") if path.suffix in (".py", ".csv"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


def _file_of(command, suffix):
    """The words are for people, and the hash tells apart the commands that differ in other signs."""
    words = re.sub(r"\W+", "-", command.removeprefix("python -m experiments."))[:60]
    return OUTPUTS / f"{words}-{hashlib.sha256(command.encode()).hexdigest()[:8]}{suffix}"


def execute(command, log):
    """Run a command into a log. Called in a process of its own, whose children's time is then this command's."""
    with open(log, "w") as file:
        finished = subprocess.run(
            [sys.executable, "-X", "utf8", *shlex.split(command)[1:]], stdout=file, stderr=subprocess.PIPE
        )
    times = os.times()
    return {
        "status": finished.returncode,
        "errors": finished.stderr.decode(errors="replace"),
        "seconds": times.children_user + times.children_system,
    }


def run(command, cores):
    """What a command prints on those cores, its CPU seconds, and the library's version."""
    log = _file_of(command, ".log")
    found = timing.measure((execute, {"command": command, "log": str(log)}), cores)
    if found["status"]:
        raise RuntimeError(f"It ended with status {found['status']}.\n{found['errors']}")
    return {"printed": log.read_text(encoding="utf-8"), "seconds": found["seconds"], "version": VERSION}


def kept_or_run(command, cores, source, accept_any_source):
    path = _file_of(command, ".json")
    if path.exists():
        output = json.loads(path.read_text())
        if accept_any_source or output["source"] == source:
            return output
    output = run(command, cores) | {"source": source}
    partial = path.with_suffix(".partial")  # An interruption must not leave half a file under the real name.
    partial.write_text(json.dumps(output))
    partial.replace(path)
    return output


def outputs_of(sections, work):
    """Each distinct command, with the result of ``work(command, cores)`` or the error that it raised."""

    def attempt(command, cores):
        try:
            return command, work(command, cores)
        except RuntimeError as error:
            return command, error

    # With the longest first, the cores finish at about the same time.
    commands = dict.fromkeys(one.command for one in sorted(sections, key=lambda one: -one.seconds))
    alone = {one.command for one in sections if one.is_alone}
    cores = timing.cores()
    yield from timing.side_by_side(attempt, [one for one in commands if one not in alone], len(cores))
    yield from (attempt(command, cores) for command in commands if command in alone)


def regenerate(places, quick, reuse):
    """Run the commands of the pairs (page, section), and return those that failed."""
    OUTPUTS.mkdir(parents=True, exist_ok=True)
    source = source_digest()

    def work(command, cores):
        return run(f"{command} --quick", cores) if quick else kept_or_run(command, cores, source, reuse)

    failed = []
    for command, output in outputs_of([section for _, section in places], work):
        try:
            if isinstance(output, RuntimeError):
                raise output
            for page, section in (place for place in places if place[1].command == command):
                check_tables(output["printed"], section, same_headers=quick)
                if not quick:
                    rewrite(page, command, output)
            print(f"{output['seconds']:6.0f} CPU s  {command}", flush=True)
        except (RuntimeError, ValueError) as error:
            print(f"      FAILED  {command}\n{error}", flush=True)
            failed.append(command)
    return failed


def print_list(places):
    for page, section in places:
        print(f"{page.stem:26}{section.seconds:6} CPU s  {section.command}{'  (alone)' * section.is_alone}")
    seconds = {section.command: section.seconds for _, section in places}
    print(f"{len(seconds)} commands, {sum(seconds.values()) / 60:.0f} CPU minutes")


def main(argv=None):
    pages = {page.stem: page for page in sorted(PAGES.glob("*.md"))}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", nargs="*", metavar="PAGE", help="such as auto; by default all")
    parser.add_argument("--list", action="store_true", help="show the commands and their costs")
    parser.add_argument("--quick", action="store_true", help="check the tables' headers, and change no page")
    parser.add_argument("--reuse", action="store_true", help="accept outputs kept from other source code")
    options = parser.parse_args(argv)
    names = dict.fromkeys(pathlib.Path(given).stem for given in options.pages) or pages
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"there is no page {unknown[0]}; choose among {', '.join(pages)}")
    places = [(pages[name], section) for name in names for section in read_page(pages[name])[1]]
    if options.list:
        print_list(places)
    elif failed := regenerate(places, options.quick, options.reuse):
        sys.exit("\n".join(["These commands failed, and their tables are as they were:", *failed]))


if __name__ == "__main__":
    main()
