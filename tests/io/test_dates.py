"""Dates in a table: ages once the date of time zero is given, and else an error with the row and the cure."""

import datetime

import jax
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.io.dates import age, read_date


@pytest.fixture
def times(tmp_path):
    def times(*cells, **options):
        path = tmp_path / "table.csv"
        path.write_text("date;quantity;value;std\n" + "".join(f"{cell};depth;2,5;0,3\n" for cell in cells))
        return [one.time for one in ruq.read_measurements(path, time="date", **options)]

    return times


# 2019-05-12 is 131 days into its year, and 2019-05-01 is 120.
AGES = {
    19 + 131 / 365: [
        "2019-05-12",
        "12.05.2019",
        "12. 5. 2019",
        "20190512",
        "2019/5/12",
        "2019-05-12T14:30:00Z",
    ],
    19 + 132 / 365: ["13/05/2019", "5/13/2019 2:30 PM", "13 May 2019", "13-MAY-2019", "May 13, 2019"],
    19 + 120 / 365: ["05.2019", "5.2019", "5/2019", "2019-05", "May 2019"],
    20.5: ["2020.5", "2020,50"],
    10: ["2010", "2010.0", "01/01/2010"],
}


@pytest.mark.parametrize(
    "time_zero", [2000, "1.1.2000", datetime.date(2000, 1, 1), datetime.datetime(2000, 1, 1)]
)
def test_dates_become_ages_in_years(times, time_zero):
    for expected, cells in AGES.items():
        assert times(*cells, time_zero=time_zero) == pytest.approx([expected] * len(cells), rel=1e-12)


def test_cells_of_a_workbook_become_ages(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["date", "quantity", "value", "std"])
    for cell in (
        datetime.date(2019, 5, 12),
        datetime.datetime(2019, 5, 12, 9, 30),
        20190512,
        5.2019,
        2010,
        None,
    ):
        book.active.append([cell, "depth", 2.5, 0.3])
    book.save(path := tmp_path / "book.xlsx")
    found = [one.time for one in ruq.read_measurements(path, time="date", time_zero="2000-01-01")]
    assert found == pytest.approx([19 + 131 / 365] * 3 + [19 + 120 / 365, 10, None])
    with pytest.raises(ValueError, match="(?s)Row 2: .*time_zero=.*Row 3: .*Row 5: .*a month and a year"):
        ruq.read_measurements(path, time="date")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("01/02/2024", "ambiguous. Write 2024-01-02 or 2024-02-01"),
        ("01-02-2024", "ambiguous"),
        ("2019.05", "ambiguous. Write 2019-05 for the month"),
        ("12.05.19", "all four digits"),
        ("10", "no date or calendar year"),
        ("43597", "no date or calendar year"),
        ("201105", "no date or calendar year"),
        ("5.202", "no date or calendar year"),
        ("31.04.2019", "no day of the calendar"),
        ("Summer 2019", "no day of the calendar"),
        ("2000", "2000-01-01, which is before time zero, 2000-07-01"),
    ],
)
def test_a_doubtful_date_is_refused_with_its_row(times, cell, message):
    with pytest.raises(ValueError, match=f"Row 3: .*{cell}.*{message}"):
        times("13/02/2024", cell, time_zero="2000-07-01")


@pytest.mark.parametrize("cell", ["2019-05-12", "12.05.2019", "05.2019", "11.2019", "5/2019", "12 May 2019"])
def test_a_date_without_time_zero_is_refused_with_the_cure(times, cell):
    with pytest.raises(ValueError, match=f"Row 3: .*{cell}.*time_zero="):
        times("10", cell)


def test_numbers_that_resemble_dates_stay_numbers(times):
    assert times("3.1416", "10.2019") == [3.1416, 10.2019]
    assert times("2010", "2020,5") == [2010, 2020.5]
    assert times("15000000", "20190512") == [15_000_000, 20_190_512]
    with pytest.warns(UserWarning, match="look like dates.*time_zero="):
        assert times("20190512") == [20_190_512]


def test_time_zero_is_checked(times, tmp_path):
    with pytest.raises(ValueError, match="time zero '01/02/1990' is ambiguous"):
        times("2010", time_zero="01/02/1990")
    with pytest.raises(TypeError, match="time_zero must be a date"):
        times("2010", time_zero=[1990])
    with pytest.raises(ValueError, match="column of dates"):
        ruq.read_measurements(tmp_path / "table.csv", time_zero=1990)


@pytest.mark.parametrize(("cell", "message"), [("2020", "time_zero="), ("", "has no time")])
def test_lifetime_names_the_row_of_a_time_that_does_not_fit(tmp_path, cell, message):
    inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=1), "t": 0.0})
    problem = ruq.Problem(inputs, lambda x: 9 - x["depth"], lambda x: {"depth": x["rate"] * x["t"]})
    (path := tmp_path / "table.csv").write_text(f"year,quantity,value,std\n5,depth,2,1\n{cell},depth,3,1\n")
    inspected = problem.observe(ruq.read_measurements(path, time="year"))
    with pytest.raises(ValueError, match=f"table.csv: Row 3: .*{message}"):
        ruq.lifetime(jax.random.key(0), inspected, range(1, 51), ruq.MonteCarlo())


def test_the_name_of_a_file_and_its_rows_are_no_part_of_a_compiled_program(tmp_path):
    (path := tmp_path / "table.csv").write_text("quantity,value,std\ndepth,2,1\n")
    by_hand = ruq.Measurement("depth", value=2, std=1)
    assert jax.tree.structure(ruq.read_measurements(path)) == jax.tree.structure([by_hand])


DATES = st.dates(datetime.date(1800, 1, 1), datetime.date(2150, 1, 1))


@given(
    DATES,
    st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d/%m/%Y", "%m/%d/%Y"]),
)
def test_a_date_reads_back_unless_day_and_month_can_be_swapped(date, form):
    if "/" in form and date.day <= 12 and date.day != date.month:
        with pytest.raises(ValueError, match=f"ambiguous.*{date}"):
            read_date(date.strftime(form))
    else:
        assert read_date(date.strftime(form)) == date


@given(DATES, st.integers(0, 40_000))
def test_an_age_follows_the_days_and_is_whole_on_anniversaries(time_zero, days):
    date = time_zero + datetime.timedelta(days)
    assert age(date, time_zero) == pytest.approx(days / 365.2425, abs=3 / 365)
    assert age(date + datetime.timedelta(1), time_zero) > age(date, time_zero)
    assert age(time_zero.replace(year=time_zero.year + 400), time_zero) == 400
