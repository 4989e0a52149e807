"""Tables of measurements as people save them: the same observations, or the row and the cause."""

import datetime
import re
import zipfile

import jax
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.io import sheets
from ruq_jax.io.numerals import Numerals

NAMES = ("Länge", "crack depth", "d", "D", "Прогиб")
INPUTS = {name: ruq.Normal(mean=0, std=1) for name in NAMES} | {"P": ruq.Normal(mean=np.zeros(3), std=1)}
PROBLEM = ruq.Problem(ruq.Inputs(INPUTS), lambda x: x["d"], lambda x: {"sag": x["D"]})

ROWS = [
    ["quantity", "value", "std", "stage", "kind"],
    ["P[1]", -85000.5, 5000, 10, "equal"],
    ["Länge", 12.345, 0.0001, 2, "equal"],
    ["crack depth", 0.25, "", 2, "at most"],
    ["sag", 3, 1.5, 10, "at least"],
]
CLEAN = "".join(",".join(map(str, row)) + "\n" for row in ROWS)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "2": [ruq.Measurement("Länge", value=12.345, std=1e-4), ruq.Bound("crack depth", at_most=0.25)],
    "10": [ruq.Measurement("P[1]", value=-85000.5, std=5000), ruq.Bound("sag", at_least=3, std=1.5)],
}


@pytest.fixture
def read(tmp_path):
    def read(content, problem=PROBLEM, **options):
        (path := tmp_path / "table.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return ruq.read_stages(path, problem, **options)

    return read


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


VARIANTS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman")
    },
    "decomposed": CLEAN.replace("ä", "a\u0308"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "german": GERMAN,
    "german tabs": GERMAN.replace(";", "\t").encode("utf-16"),
    "german thousands": GERMAN.replace("85000", "85.000").replace("5000", "5.000"),
    "english thousands": CLEAN.replace("-85000.5,5000", '"-85,000.5","5,000"'),
    "typeset": GERMAN.replace("-85000", "\u221285\u202f000").replace("0,0001", "1,0E-04"),
    "quoted commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "spaced quotes": each_line(lambda line: '"' + line.replace(",", '" , "') + '" '),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , ").replace("crack depth", "Crack_Depth").replace("[1]", " [ 1 ]"),
    "symbols": CLEAN.replace("equal", "").replace("at most", "<=").replace("at least", "≥"),
    "title": 'sep=;\nBridge 7, "north" span; 2026\n\n' + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "extra columns": each_line(lambda line: f'name,{line},"a note,\non two lines",'),
    "other order": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "other titles": CLEAN.replace("quantity,value,std", "Variable,Value (mm),Std. dev. (mm)"),
    "joined files": CLEAN.replace("crack", "\ufeffquantity,value,std,stage,kind\ncrack"),
    "float stages": CLEAN.replace(",2,at", ",2.0,at"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants_read_like_the_clean_file(read, name):
    assert repr(read(VARIANTS[name])) == repr(EXPECTED)


def workbook(path, **pages):
    book = openpyxl.Workbook()
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    path = tmp_path / "book.xlsx"
    rows = [["Inspection"], [], *([None, *row] for row in ROWS)]
    rows[4][2] = "12.345"
    rows[5][2] = "0.25"
    assert repr(ruq.read_stages(workbook(path, notes=[["text"]], data=rows), PROBLEM)) == repr(EXPECTED)
    assert repr(ruq.read_measurements(path)) == repr(EXPECTED["2"] + EXPECTED["10"])
    with pytest.raises(ValueError, match="'old', 'new' each hold a table"):
        ruq.read_stages(workbook(path, old=ROWS[:2], new=ROWS))
    assert repr(ruq.read_stages(path, sheet="new")) == repr(EXPECTED)
    dated = [ROWS[0], *(["d", 1, 1, datetime.date(year, 5, 1)] for year in (2026, 2019))]
    assert list(ruq.read_stages(workbook(path, data=dated))) == ["2019-05-01", "2026-05-01"]
    book = openpyxl.load_workbook(path)
    book["data"]["C2"].number_format = "0%"
    book["data"]["B3"] = datetime.date(2026, 5, 1)
    book.save(path)
    with pytest.raises(ValueError, match="Row 2: .*percentage.*\nRow 3: .*'2026-05-01' is no number"):
        ruq.read_stages(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        ruq.read_stages(path)


HEAD = "quantity,value,std\n"


def test_a_legacy_code_page_is_told_by_the_problems_names_or_by_option(read):
    content = f"{HEAD}прогиб,1,2".encode("cp1251")
    assert read(content)["1"][0].quantity == "Прогиб"
    assert read(content, None, encoding="cp1251")["1"][0].quantity == "прогиб"


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (["Year 10", "year 2", "YEAR 10"], ["year 2", "Year 10"]),
        (["1.5", "1.25", "-1"], ["-1", "1.25", "1.5"]),
        (["spring", "autumn", "spring"], ["spring", "autumn"]),
        (["30.12.2019", "01.02.2020"], ["30.12.2019", "01.02.2020"]),
    ],
)
def test_the_order_of_stages(read, labels, order):
    assert list(read("stage," + HEAD + "".join(f"{label},d,1,1\n" for label in labels))) == order


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEAD + "d,1,1\n\nsagg,1,1", "Row 4: there is no quantity named 'sagg'. Did you mean 'sag'"),
        (HEAD + "d_,1,1", "Row 2: 'd_' could be 'd' or 'D'"),
        (HEAD + "P,1,1\nP[3],1,1", r"Row 2: .*P\[0\] to P\[2\].\nRow 3"),
        (HEAD + ",1,1", "Row 2: the quantity is missing"),
        (HEAD + "d,,1", "Row 2: the value of d is missing"),
        (HEAD + "d,1", "Row 2: the std of d is missing"),
        (HEAD + "d,1,0\nd,1,-2", "Row 2: the std of d must be positive.*\nRow 3"),
        (HEAD + "d,nan,1", "'nan' is no number"),
        (HEAD + "d,1e999,1", "too large"),
        (HEAD + "d,12 mm,1", "without units"),
        (HEAD + "d,10³,1", "is no number"),
        (HEAD + "d,<0.5,1", "column named kind"),
        (HEAD + "d,1,5%", "percentage"),
        (HEAD + "d,1,85,0,1", "Row 2: it has 5 cells"),
        ("quantity,value,std,note\nd,280,5,10,", "Row 2: it has 5 cells"),
        (HEAD + 'd,"1,234",0.5', "Row 2: .*ambiguous: it may be 1.234 or 1234"),
        ("quantity;value;std\nd;85.000;5.000", "Row 2: .*ambiguous"),
        ("quantity,value,std,type\nd,1,1,at most", "Row 2: .*no column is named kind"),
        ("quantity,value,std,kind\nd,1,1,about", "Row 2: the kind 'about' is unknown"),
        ("quantity,value,std,kind\nd,1,0,at most", "Leave it empty"),
        ("quantity,value,std,stage\nd,1,1,", "Row 2: the stage is missing"),
        ('quantity,value,std,note\nd,1,1,"open\nd,2,1,', "Row 2: a quotation mark is not closed"),
        ("quantity,value,error\nd,1,1", "Row 1: the header has no column 'std'"),
        ("quantity,value,Value,std\nd,1,2,1", "could each be the value"),
        ("quantity,value (m),std (mm)\nd,1,1", "same unit"),
        ("d,1,1\n" + HEAD + "d,2,1", "Row 1: .*above the header"),
        ("d,1,1", "No header"),
        (HEAD, "no measurements"),
        (HEAD + "d\n" * 50, "Row 11: .*\nMore rows are wrong"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "Save it as plain .xlsx"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text nor"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_what_is_wrong_or_ambiguous_is_reported_with_its_row(read, content, message):
    with pytest.raises(ValueError, match=f"(?s)table.csv: .*{message}"):
        read(content)


def test_decimal_settles_an_ambiguous_file(read):
    content = "quantity;value;std\nd;85.000;5.000"
    assert [read(content, decimal=mark)["1"][0].value for mark in ".,"] == [85, 85000]


def test_size_limits(read, tmp_path):
    with pytest.raises(ValueError, match="limit of 20 MB"):
        read(b" " * (sheets.MAX_BYTES + 1))
    with pytest.raises(ValueError, match="limit of 100,000"):
        read(HEAD + "d,1,1\n" * (sheets.MAX_ROWS + 1))
    with zipfile.ZipFile(
        path := tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(101_000_000))
    with pytest.raises(ValueError, match="unpacks to more"):
        ruq.read_stages(path)


@given(st.floats(-1e9, 1e9), st.sampled_from(["{!r}", "{:.17e}", "{:,.2f}", "{:+.3f}"]), st.booleans())
def test_numbers_read_back_in_either_convention(number, style, comma):
    cells = [style.format(number), "1,000.5"]
    written = [cell.translate(str.maketrans(".,", ",.")) for cell in cells] if comma else cells
    assert Numerals(written, "\t", None).read(written[0], "value") == float(cells[0].replace(",", ""))


@given(st.integers(0, len(CLEAN)), st.binary(min_size=1, max_size=4))
def test_damage_gives_a_value_error_or_all_four_rows(tmp_path_factory, position, noise):
    content, path = CLEAN.encode(), tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content[:position] + noise + content[position:])
    try:
        assert len(ruq.read_measurements(path, PROBLEM)) == 4
    except ValueError as error:
        assert str(error).startswith(str(path))


def test_new_values_in_a_file_keep_the_compiled_program(read):
    def signature(content):
        problem = PROBLEM.observe(*read(content).values())
        return jax.tree.structure(problem), [jax.typeof(leaf) for leaf in jax.tree.leaves(problem)]

    assert signature(CLEAN) == signature(CLEAN.replace("0.25", "7").replace("1.5", "2"))


def edited_workbook(path, rows, merges=(), hidden=()):
    book = openpyxl.load_workbook(workbook(path, data=rows))
    for cells in merges:
        book["data"].merge_cells(cells)
    for number in hidden:
        book["data"].row_dimensions[number].hidden = True
    book.save(path)
    return path


TWINS = [ROWS[0] + ["note"], ["d", 1.5, 0.1, 2019, "at most", "a"], ["d", 1.5, 0.1, 2019, "at most", "b"]]
TWO_BOUNDS = repr({"2019": [ruq.Bound("d", at_most=1.5, std=0.1)] * 2})


@given(columns=st.sets(st.sampled_from("ABCDE"), min_size=1))
def test_a_merged_cell_applies_to_all_its_rows(tmp_path_factory, columns):
    path = tmp_path_factory.mktemp("merged") / "book.xlsx"
    edited_workbook(path, TWINS, [f"{column}2:{column}3" for column in columns])
    assert repr(ruq.read_stages(path)) == TWO_BOUNDS


def test_one_entry_that_is_merged_over_two_rows_counts_once(tmp_path):
    rows = [["Title"], *TWINS]
    path = edited_workbook(tmp_path / "book.xlsx", rows, ["A1:F1", *(f"{c}3:{c}4" for c in "ABCDEF")])
    assert len(ruq.read_measurements(path)) == 1


def test_a_value_merged_with_its_std_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Row 2: the cells B2:C2 are merged across columns"):
        ruq.read_stages(edited_workbook(tmp_path / "book.xlsx", TWINS, ["B2:C2"]))


def with_formula(path, cell, stored="<v></v>", kind="", merges=()):
    """The twins with a formula in one cell, and that result stored for it."""
    book = openpyxl.load_workbook(edited_workbook(path, TWINS, merges))
    book["data"][cell] = "=Z1"
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, re.sub(r"><f>Z1</f>(<v ?/>|<v></v>)", f"{kind}><f>Z1</f>{stored}", text))
    return path


@pytest.mark.parametrize("stored", ["", "<v></v>", "<v>0</v>"], ids=["none", "openpyxl", "XlsxWriter"])
@pytest.mark.parametrize("cell", ["A3", "B3", "C3", "D3", "E3", "E1"])
def test_a_formula_without_a_result_is_refused_by_its_cell(tmp_path, cell, stored):
    with pytest.raises(ValueError, match=f"the formula in cell {cell} has no stored result"):
        ruq.read_stages(with_formula(tmp_path / "book.xlsx", cell, stored))


def test_formulas_with_a_result_or_in_another_column_are_accepted(tmp_path):
    path = tmp_path / "book.xlsx"
    assert repr(ruq.read_stages(with_formula(path, "F3"))) == TWO_BOUNDS
    assert repr(ruq.read_stages(with_formula(path, "B3", "<v>1.5</v>"))) == TWO_BOUNDS
    assert (
        repr(ruq.read_stages(with_formula(path, "E2", "<v>at most</v>", ' t="str"', ["E2:E3"]))) == TWO_BOUNDS
    )
    assert isinstance(
        ruq.read_measurements(with_formula(path, "E3", "<v></v>", ' t="str"'))[1], ruq.Measurement
    )


def test_hidden_rows_are_read_and_listed(tmp_path):
    path = edited_workbook(tmp_path / "book.xlsx", TWINS[:1] + TWINS[1:] * 4, hidden=[2, 4, 5, 6, 7, 30])
    with pytest.warns(UserWarning, match=r"hidden.*: 2, 4 to 7\."):
        assert len(ruq.read_measurements(path)) == 8


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("location", "north", "south"),
        ("Measuring point", "1", "2"),
        ("x (m)", "1", "-1"),
        ("Weld no.", "A", "B"),
    ],
)
def test_readings_of_different_places_are_not_pooled(read, title, first, second):
    with pytest.raises(
        ValueError, match=f"Row 3: .*'{second}', but '{first}' in row 2.*a quantity of its own"
    ):
        read(f"{title},{HEAD}{first},sag,8.0,0.2\n{second},Sag,9.6,0.2\n")


def test_places_may_differ_between_quantities_and_in_their_spelling(read):
    rows = ["Pier 1,2,P[0]", "pier1,2.0,P[0]", ",,P[0]", "Pier 2,3,P[1]", "Pier 3,4,sag"]
    assert len(read(f"location,x,{HEAD}" + "".join(f"{row},8.0,0.2\n" for row in rows))["1"]) == 5


@pytest.mark.parametrize("number_format", ['0.0" %"', r"0.0\%", "0.0_%", "0.0[$%]"])
def test_a_per_cent_sign_that_is_only_text_leaves_the_number(tmp_path, number_format):
    book = openpyxl.load_workbook(
        path := workbook(tmp_path / "book.xlsx", data=[ROWS[0][:3], ["d", 2.5, 0.1]])
    )
    book["data"]["B2"].number_format = number_format
    book.save(path)
    assert ruq.read_measurements(path)[0].value == 2.5
    book["data"]["B2"].number_format = '"about "0.0%" of it"'
    book.save(path)
    with pytest.raises(ValueError, match="'250%' is a percentage"):
        ruq.read_measurements(path)
