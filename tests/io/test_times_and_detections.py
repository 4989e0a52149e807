"""The columns for times and for the outcomes of inspections."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq

TABLE = "year,quantity,kind,value,std\n10,depth,not found,,\n20,depth,found,,\n30,depth,equal,2.0,0.3\n"


def pod(depth):
    return depth / (1 + depth)


def read(folder, text, **options):
    (folder / "table.csv").write_text(text)
    return ruq.read_measurements(folder / "table.csv", **options)


def test_times_and_outcomes_are_read(tmp_path):
    clean, found, measured = read(tmp_path, TABLE, time="Year", pod=pod)
    assert [(one.found, one.time, one.pod) for one in (clean, found)] == [(False, 10, pod), (True, 20, pod)]
    assert (measured.value, measured.time) == (2.0, 30)


def test_a_column_of_times_is_ignored_unless_it_is_named(tmp_path):
    (measured,) = read(tmp_path, "time,quantity,value,std\n10:30,depth,2.0,0.3\n")
    assert measured.time is None


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE, {"time": "year"}, "pod"),
        (TABLE, {"time": "date", "pod": pod}, "date"),
        (TABLE.replace("20,", "2020-03-01,"), {"time": "year", "pod": pod}, "2020-03-01"),
        (TABLE, {"time": "year", "pod": {"width": pod}}, "depth"),
    ],
)
def test_what_is_missing_or_unreadable_is_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, **options)


@given(st.integers(0, 9999), st.booleans())
def test_a_time_reads_back_with_either_decimal_mark(tmp_path_factory, tenths, comma):
    text = f"year;quantity;value;std\n{tenths / 10};depth;2.5;0.3\n"
    (one,) = read(tmp_path_factory.mktemp("times"), text.replace(".", ",") if comma else text, time="year")
    assert (one.time, one.value) == (tenths / 10, 2.5)


@pytest.mark.parametrize("title", ["found", "result", "Crack detected?", "Outcome"])
@pytest.mark.parametrize(
    "answers", [("no", "yes"), ("Not found", "found"), ("FALSE", "TRUE"), ("0", "1.0"), ("no crack", "Y")]
)
def test_a_table_of_detections_needs_no_values(tmp_path, title, answers):
    text = "year,quantity,{}\n10,depth,{}\n20,depth,{}\n".format(title, *answers)
    assert [(one.found, one.time) for one in read(tmp_path, text, time="year", pod=pod)] == [
        (False, 10),
        (True, 20),
    ]
    with pytest.raises(ValueError, match="Row 2: .*needs a probability of detection"):
        read(tmp_path, text, time="year")


def test_a_column_of_outcomes_beside_values(tmp_path):
    rows = [
        "quantity,found,value,std,kind",
        "a,no,,0.3,",
        "a,yes,,,",
        "a,yes,2,0.3,",
        "a,no,1.5,0.3,at most",
        "b,,8,1,",
    ]
    expected = [
        ruq.Detection("a", pod=pod, found=False),
        ruq.Detection("a", pod=pod, found=True),
        ruq.Measurement("a", value=2, std=0.3),
        ruq.Bound("a", at_most=1.5, std=0.3),
        ruq.Measurement("b", value=8, std=1),
    ]
    assert repr(read(tmp_path, "\n".join(rows), pod=pod)) == repr(expected)


@pytest.mark.parametrize("options", [{}, {"pod": pod}])
@pytest.mark.parametrize(
    ("title", "cell", "message"),
    [
        ("found", "no", "Row 2: it says that nothing was found.*'at most'"),
        ("detected", "0", "Row 2: it says that nothing was found"),
        ("result", "no crack", "Row 2: it says that nothing was found"),
        ("result", "Not found.", "Row 2: it says that nothing was found"),
        ("result", "no visible cracks", "Row 2: 'no visible cracks' does not say whether"),
        ("anything found", "no", "Row 2: it says that nothing was found"),
        ("remark", "not found", "Row 2: it says that nothing was found"),
        ("found", "nej", "Row 2: 'nej' does not say whether something was found"),
        ("not detected", "yes", "Row 1: .*the opposite of found"),
    ],
)
def test_a_value_where_nothing_was_found_is_no_measurement(tmp_path, title, cell, message, options):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"year,quantity,{title},value,std\n10,depth,{cell},1.5,0.3\n", time="year", **options)


def test_free_text_beside_a_kind_that_states_the_outcome_is_ignored(tmp_path):
    (one,) = read(tmp_path, "quantity,kind,result\ndepth,not found,no cracks at the toe\n", pod=pod)
    assert one.found is False


def test_a_row_needs_exactly_one_outcome(tmp_path):
    with pytest.raises(ValueError, match="Row 3: it gives no value, and does not say whether"):
        read(tmp_path, "quantity,found\ndepth,no\ndepth,\n", pod=pod)
    with pytest.raises(ValueError, match="Row 2: the kind 'found' contradicts the outcome 'no'"):
        read(tmp_path, "quantity,kind,found\ndepth,found,no\n", pod=pod)


@pytest.mark.parametrize(
    ("title", "cell"),
    [("result", "pass"), ("result", "1"), ("date found", "2019-05-12"), ("remark", "no cracks")],
)
def test_columns_about_something_else_are_ignored(tmp_path, title, cell):
    text = f"Name,Result\nquantity,value,std,{title}\nwall,9.6,0.3,{cell}\n"
    assert repr(read(tmp_path, text)) == "[Measurement('wall', value=9.6, std=0.3)]"
