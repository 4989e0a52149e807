"""The command that regenerates the validation pages, on pages and scripts of its own, and the real pages' commands."""

import importlib.util
import os

import pytest

from experiments import validation

PAGES = sorted(validation.PAGES.glob("*.md"))

SCRIPT = """
import pathlib, sys
with pathlib.Path(__file__).with_name("started").open("a") as file:
    print(*sys.argv[1:], file=file)
if "broken" in sys.argv:
    sys.exit("no convergence")
print("Remarks are left out.")
for title in (word for word in sys.argv[1:] if word != "--quick"):
    print(f"\\n| {title} | β |\\n| --- | --- |\\n| new | 3.8 \\\\1 |")
"""


def comment(arguments, rest="9 CPU s; estimated"):
    return f"<!-- python -m tabulate_titles {arguments}; {rest} -->"


def table(title, row="old | 1"):
    return f"| {title} | β |\n| --- | --- |\n| {row} |"


def new_table(title):
    return table(title, "new | 3.8 \\1")


@pytest.fixture
def page(tmp_path, monkeypatch):
    (tmp_path / "tabulate_titles.py").write_text(SCRIPT, encoding="utf-8")
    (tmp_path / "started").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(validation, "PAGES", tmp_path)
    monkeypatch.setattr(validation, "OUTPUTS", tmp_path / "build")
    monkeypatch.setattr(validation, "SOURCES", [tmp_path])
    return tmp_path / "page.md"


def write(page, *blocks):
    page.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def blocks(page):
    return page.read_text(encoding="utf-8").strip().split("\n\n")


def started(page):
    return page.with_name("started").read_text().splitlines()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_table_belongs_to_a_command_that_exists(page):
    start, sections = validation.read_page(page)
    assert not validation.tables_in(start)
    for section in sections:
        assert importlib.util.find_spec(section.command.split()[2]), section.command
        assert validation.tables_in(section.text), section.command
        validation.check_tables(section.text, section)


def test_the_tables_are_replaced_and_the_prose_stays(page):
    timed = comment("c", "99 CPU s, alone; estimated")
    write(page, "# Title", timed, table("c"), comment("a b"), table("a"), "Between.", table("other"), "End.")
    validation.main([])
    found = blocks(page)
    assert [block for block in found if not block.startswith("<!--")] == [
        *("# Title", new_table("c"), new_table("a"), "Between.", new_table("b"), "End.")
    ]
    assert found[1].endswith(f" CPU s, alone; {validation.VERSION} -->")
    sections = validation.read_page(page)[1]
    assert [(one.is_alone, one.seconds < 9) for one in sections] == [(True, True), (False, True)]
    assert started(page) == ["a b", "c"]


def test_a_finished_command_is_run_again_only_for_new_source(page):
    write(page, comment("a"), table("a"), comment("a"), table("a"))
    validation.main(["page"])
    assert blocks(page)[1::2] == [new_table("a")] * 2
    write(page, comment("a"), table("a"))
    validation.main(["page.md"])
    page.with_name("edited.py").write_text("pass")
    validation.main(["--reuse"])
    assert started(page) == ["a"] and blocks(page)[1] == new_table("a")
    validation.main([])
    assert started(page) == ["a", "a"]


def test_a_failed_command_is_reported_and_the_others_go_on(page, capsys):
    before = comment("broken"), table("a"), comment("a b"), table("a")
    write(page, *before, comment("c"), table("c"))
    with pytest.raises(SystemExit, match="tabulate_titles broken\n.*tabulate_titles a b$"):
        validation.main([])
    assert blocks(page)[:4] == list(before) and blocks(page)[5] == new_table("c")
    printed = capsys.readouterr().out
    assert "no convergence" in printed and "It printed 2 tables, and the page has 1." in printed


def test_the_quick_check_compares_headers_and_changes_no_page(page, capsys):
    before = comment("a"), table("a"), comment("b"), table("other")
    write(page, *before)
    with pytest.raises(SystemExit, match="were:\npython -m tabulate_titles b$"):
        validation.main(["--quick"])
    assert "the page has ['other', 'β']" in capsys.readouterr().out
    assert blocks(page) == list(before) and sorted(started(page)) == ["a --quick", "b --quick"]


def test_the_list_adds_up_the_distinct_commands_and_runs_none(page, capsys):
    write(page, *[comment(title, "120 CPU s; 0.3.0") for title in "aab"])
    validation.main(["--list"])
    assert "2 commands, 4 CPU minutes" in capsys.readouterr().out and not started(page)


def test_mistakes_are_named(page, capsys):
    write(page, comment("a"), table("a"), "<!-- python -m tabulate_titles b -->", table("b"))
    with pytest.raises(ValueError, match="page.md has .* which should read"):
        validation.main([])
    with pytest.raises(SystemExit):
        validation.main(["missing"])
    assert "there is no page missing" in capsys.readouterr().err
    section = validation.Section("", 0, False, "", table("a"))
    with pytest.raises(ValueError, match="another width"):
        validation.check_tables(table("a", "1 | 2 | 3"), section)
