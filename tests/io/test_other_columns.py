"""The columns of a measurement file that play no part in the analysis stay with its observations."""

import csv
import datetime
import hashlib

import jax
import openpyxl
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq

REMARKS = st.text(st.sampled_from('Aé ,;"<&|'), max_size=12).map(lambda text: f"by {text}.")


@given(st.lists(REMARKS, min_size=1, max_size=3), st.sampled_from(",;\t"))
def test_any_remark_stays_with_its_reading(tmp_path_factory, remarks, delimiter):
    path = tmp_path_factory.getbasetemp() / "remarks.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = [[remark, "R", number, 1] for number, remark in enumerate(remarks)]
        csv.writer(file, delimiter=delimiter).writerows([["inspector", "quantity", "value", "std"], *rows])
    found = ruq.read_measurements(path)
    assert [one.file_row.other_columns for one in found] == [{"inspector": remark} for remark in remarks]


def test_dates_units_untitled_columns_and_the_heading_are_kept(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Pier 3", "outer face"])
    book.active.append(["Date", "quantity", "value (mm)", "std", "note", "note", None, "Unit"])
    book.active.append([datetime.datetime(2019, 5, 12), "R", 4.6, 0.5, "wet", 17, "loose"])
    book.active.append([datetime.datetime(2020, 5, 12), "R", 4.5, 0.5, "=A1", None, None, "cm"])
    book.save(tmp_path / "survey.xlsx")
    first, second = (
        one.file_row for one in ruq.read_measurements(tmp_path / "survey.xlsx", time="date", time_zero=2000)
    )
    assert first.other_columns == {
        "Date": "2019-05-12",
        "note": "wet",
        "note (column 6)": "17",
        "(column 7)": "loose",
    }
    assert (first.number, first.unit, second.unit, second.other_columns["note"]) == (
        3,
        "mm",
        "cm",
        "(unreadable)",
    )
    assert (first.file.heading, first.file.options) == (
        "Pier 3 outer face",
        "time='date', time_zero='2000-01-01'",
    )
    assert first.file.sha256 == hashlib.sha256((tmp_path / "survey.xlsx").read_bytes()).hexdigest()


def test_other_columns_never_reach_a_compiled_program(tmp_path):
    (tmp_path / "cores.csv").write_text("quantity,value,std,inspector\nR,4.6,0.5,A\n")
    (read,) = ruq.read_measurements(tmp_path / "cores.csv")
    assert jax.tree.structure(read) == jax.tree.structure(ruq.Measurement("R", value=4.6, std=0.5))
