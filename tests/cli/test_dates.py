"""Dates and clock times as x."""

import datetime

import numpy as np
import pytest

from tests.cli.examples import saved, workbook

DAY = 86400


def table(times, separator=","):
    return f"time{separator}signal\n" + "".join(f"{time}{separator}1.5\n" for time in times)


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize(
    ("times", "seconds"),
    [
        (["2024-02-28", "2024-03-01"], 2 * DAY),
        (["2024-01-05T12:00:00.25", "2024-01-05T12:00:01.500001"], 1.250001),
        (["2024-03-31 01:30+01:00", "2024-03-31 03:30+02:00"], 3600),
        (["12/01/2024 23:00", "13/01/2024 01:00"], 7200),
        (["1/12/2024 11:00:00 AM", "1/13/2024 12:30:00 PM"], DAY + 5400),
        (["31.12.99", "01.01.00"], DAY),
        (["05-Jan-24", "05-Feb-24"], 31 * DAY),
        (["09:59:58", "10:00:01.5"], 3.5),
        (["23:00:00", "49:00:00"], 26 * 3600),
        (["00:59.5", "01:02.0"], 2.5),
    ],
    ids=str,
)
def test_x_is_the_seconds_since_the_earliest(points, times, seconds, separator):
    if separator == " " and "+" in times[0]:
        times = [time.replace(" ", "T") for time in times]
    found = points(table(times[::-1] if "-" in times[0] else times, separator))
    assert sorted(found.xy[0]) == [0, pytest.approx(seconds, abs=1e-9)]
    assert f"in seconds since {times[0]};" in found.summary and not found.told


def test_an_order_that_cannot_be_told_needs_the_key(points):
    content = table(["01/02/2024", "02/02/2024"])
    with pytest.raises(ValueError, match=r'line 2, .* set date_order = "dmy" or "mdy"'):
        points(content)
    assert points(content, date_order="dmy").xy[0] == [0, DAY]
    assert points(content, date_order="MDY").xy[0] == [0, 31 * DAY]
    assert "no effect" in points(table([1, 2]), date_order="dmy").told[0]


@pytest.mark.parametrize("last", ["2024-02-30", "12:00", "2024-02-03T00:00Z", "7"])
def test_a_cell_unlike_the_other_dates_is_named(points, last):
    with pytest.raises(ValueError, match=f"line 4, column 'time' is '{last}'"):
        points(table(["2024-02-01", "2024-02-02", last, "2024-02-04"]))


def test_a_clock_passes_midnight_within_its_group_only(points):
    found = points(table(["23:59:00", "00:01:00"]))
    assert found.xy[0] == [0, 120] and "line 3, column 'time' is taken to be of" in found.told[0]
    content = "id,time,signal\na,08:00,1\na,22:00,1\nb,08:00,1\nb,09:00,1"
    assert points(content, group="id").xy[0] == [[0, 14 * 3600], [0, 3600]]


def test_workbooks_and_arrays(points):
    start, steps = datetime.datetime(2024, 1, 2, 3), [datetime.timedelta(0, s) for s in (0, 90.5)]
    moments = [start + step for step in steps]
    for times in (moments, [moment.time() for moment in moments], steps):
        content = workbook(a=[["time", "signal"], *([time, 1] for time in times)])
        assert points(content).xy[0] == [0, 90.5]
    content = saved(np.savez, time=np.array(moments, "M8[ms]"), signal=[1, 2])
    assert points(content).xy[0] == [0, 90.5]


def test_only_x_may_be_dates(points):
    content = table(["2024-02-01", "2024-02-02"])
    assert points(content, x=None, y=None).xy == [[0, DAY], [1.5, 1.5]]
    with pytest.raises(ValueError, match="only a fit's x may be dates"):
        points(content, x="signal", y="time")
