"""The table is found in whatever an instrument writes around it, and no column shifts unsaid."""

import random
import re

import numpy as np
import pytest

from tests.cli.examples import saved, workbook

XY = [[0.5, 1.5, 2.5, 3.5], [2.1, 4.1, 6.1, 8.1]]


def rows(form, start=1):
    return "".join(
        form.format(x=x, y=y, n=n) + "\n" for n, (x, y) in enumerate(zip(*XY, strict=True), start)
    )


SPACED, COMMAS, TABS = (rows(gap.join(["{x}", "{y}", "0.1"])) for gap in " ,\t")
HEADED = "time,signal,error\n" + COMMAS
SETTINGS = "".join(f"Setting {n}\t{n}\n" for n in range(30))
CLEAN = {
    **{mark: f"{mark}time signal error\n" + SPACED for mark in ("% ", "## ", "! ", "// ", "#\t")},
    **{f"{mark} and tabs": f"{mark}\ttime\tsignal\terror\n" + TABS for mark in ("#", "%", "//")},
    "other marks": "; made today\n* time signal error\n" + SPACED,
    **{mark: f"{mark} time signal error\n" + SPACED for mark in ("--", "#:", "# #", "#L", "'")},
    "a comment of C": "/* time signal error */\n" + SPACED,
    "caption": "# Columns: time signal error\n" + SPACED,
    "a unit": "time (s)  signal  error\n" + SPACED,
    "units, one space": "time [s] signal (arb. units) error\n" + SPACED,
    "units after a slash": "time / s signal / V error\n" + SPACED,
    "a unit with a comma": "time (s, from start),signal,error\n" + COMMAS,
    "names with spaces": "Point number  time  signal\n" + rows("{n} {x} {y}"),
    "labels with spaces": "id      time  signal\n" + rows("run a   {x}   {y}"),
    "no space after the mark": "#" + HEADED,
    "# as a name": "#,time,signal\n" + rows("{n},{x},{y}"),
    "# as a name, tabs": "#\ttime\tsignal\n" + rows("{n}\t{x}\t{y}"),
    "labels with #": "id,time,signal\n" + rows("#{n},{x},{y}"),
    "labels with %": "id,time,signal\n" + rows("% salt,{x},{y}"),
    "comment above units": "# time signal error\n# s V V\n" + SPACED,
    "comment above a blank": "# time signal error\n\n" + SPACED,
    "below a rule": "# peak data\n#-------\n#  time  signal  error\n" + SPACED,
    "below prose": "# signal against time\n# time signal error\n# -----\n" + SPACED,
    "header of another separator": '0,2,0\n4\n"  time (s)   signal   error"\n' + COMMAS,
    "many settings": "Setting = 3\n" * 30 + HEADED,
    "settings with tabs": SETTINGS + "time\tsignal\terror\n" + TABS,
    "a setting with a wanted name": "time\tfast\n" + SETTINGS + HEADED,
    "second table": "time,other\n" + "1,2\n" * 30 + HEADED,
    "second table in comments": "# a b c\n" + "1 2 3\n" * 30 + "# time signal error\n" + SPACED,
    "R": '"time" "signal"\n' + rows('"{n}" {x} {y}'),
    "R with commas": '"time","signal"\n' + rows('"r{n}",{x},{y}'),
    "remarks": "time,signal # volts\n" + rows("{x},{y} # fine, again"),
    "one remark": "time signal error\n" + SPACED.replace("4.1 0.1", "4.1 0.1 % lamp 2 on"),
    "remarks with slashes": "time signal\n" + rows("{x} {y} // take {n}"),
    "a comment among the rows": HEADED.replace("2.5,", "# time was reset\n2.5,"),
    "decimal commas and spaces": "time signal\n" + rows("{x} {y}").replace(".", ","),
    "tabs that align": "time\t\tsignal\n" + rows("{x}\t{y}"),
    "a blank before the signal": "time  other  signal\n"
    + rows("{x}   7.25   {y}").replace("1.5   7.25", "1.5       "),
    "a blank label": "id  time  signal\n" + rows("a{n}  {x}   {y}").replace("a4", "  "),
    "a blank, one space": "time other signal\n" + rows("{x} 7 {y}").replace("1.5 7", "1.5 "),
    "a blank column": "time  note  signal\n" + rows("{x}         {y}"),
    "a blank in every row": "time  a  b  signal\n"
    + rows("{x}   7     {y}").replace("1.5   7   ", "1.5      7"),
    "remarks with numbers": "time,signal\n" + rows("{x},{y} # was 4, 5"),
    "remarks after semicolons": "time,signal\n" + rows("{x},{y} ; fine"),
    "runs parted by comments": "# time signal\n"
    + rows("{x} {y}").replace("2.5", "\n# second run\n2.5").replace("3.5", "# time signal\n3.5"),
    "optional notes": "time signal note\n" + rows("{x} {y}").replace("4.1", "4.1 odd"),
    "an unused timestamp": "when time signal\n" + rows("2024-01-05 12:00:0{n} {x} {y}"),
}


@pytest.mark.parametrize("content", CLEAN.values(), ids=CLEAN)
def test_the_table_is_found(points, content):
    found = points(content)
    assert found.xy == XY
    assert not found.told


TOLD = {
    "statistics": (
        "id,time,signal\n" + rows("{n},{x},{y}") + "Mean,2,5.1\nSD,1.3,2.6\n",
        "lines 6-7 are not data",
    ),
    "statistics under labels": (
        "id,time,signal\n" + rows("s{n},{x},{y}") + "\nAvg.,2,5.1\nSt. Dev.,1,2\nMax,3,8\n",
        "lines 7-9 are not data",
    ),
    "statistics, labelled last": (
        "time,signal,id\n" + rows("{x},{y},s{n}") + "2,5.1,Mean\n1,2,SD\n0,0,Skewness\n",
        "lines 6-8 are not data",
    ),
    "extremes": ("id,time,signal\n" + rows("{n},{x},{y}") + "Min,0,2\nMax,3,8", "lines 6-7 are"),
    "a titled table below": (HEADED + "\nCalibration\n1,1,1\n2,2,2\n", "lines 7-9 are not data"),
    "a table below a comment": (
        "# time signal error\n" + SPACED + "\n# freq gain phase\n1 1 1\n",
        "line 8 is not data",
    ),
    "settings on both sides": (
        SETTINGS + "time\tsignal\terror\n" + TABS + SETTINGS + "Range\t0\t100\n",
        "lines 36-66 are not data",
    ),
    "units and comments": (
        "time,signal,error\ns,V,V\nclock,sample 3,guess\n" + COMMAS,
        "lines 2-3 are not data",
    ),
    "two tables with units": (
        "A\tTABLE\n\tPt\tT\n\t#\ts\n"
        + "\t1\t2\n" * 30
        + "B\tTABLE\n\tPt\ttime\tsignal\n\t#\ts\tV\n"
        + rows("\t{n}\t{x}\t{y}"),
        "line 36 is not data",
    ),
    "markdown": ("| time | signal |\n|---|---|\n" + rows("| {x} | {y} |"), "line 2 is not data"),
    "R without quotes": ("time\tsignal\n" + rows("{n}\t{x}\t{y}"), "line 1 .* a name too few"),
    "a name too many": ("time,signal,error,0\n" + COMMAS, "4 names for 3 columns"),
    "notes among the rows": (
        HEADED.replace("1.5,", "paused\n1.5,").replace("3.5,", "#9,9,9\n3.5,"),
        "line 3, like 1 more, is not data",
    ),
    "a label among numbers": (
        "id,time,signal\n" + rows("{n},{x},{y}").replace("\n4,", "\nblank,"),
        "line 5 is labelled unlike the other rows, but is read",
    ),
}


@pytest.mark.parametrize(("content", "warning"), TOLD.values(), ids=TOLD)
def test_one_warning_names_the_line_and_a_key(points, content, warning):
    found = points(content)
    (told,) = found.told
    assert found.xy == XY and re.search(f"{warning}.*set (lines|header)", told)


@pytest.mark.parametrize(
    ("content", "complaint", "keys"),
    [
        ("time signal\n" + SPACED, "line 1 has 2 names", {"header": ["time", "signal", "e"]}),
        ("% time signal\n" + SPACED, "2 names", {"header": ["time", "signal", "e"]}),
        ("my time signal error\n" + SPACED, "4 names", {"header": ["time", "signal", "e"]}),
        ("time~signal\n" + rows("{x}~{y}"), "no rows of numbers", {"separator": "~"}),
        (HEADED + HEADED.replace(".1", ".9"), "line 6 repeats", {"lines": "1-5"}),
        (HEADED.replace("2.5,", "2,OVER,0\n2.5,"), "line 4, .* 'OVER'", {"lines": "1-3, 5-"}),
        (HEADED + "4,OVER,0\n", "line 6, .* 'OVER'", {"lines": "2-5"}),
        (
            "time  other  signal\n" + rows("{x}   7.25   {y}") + "1 2\n",
            "line 6 has 2 of 3 cells",
            {"lines": "-5"},
        ),
    ],
)
def test_an_error_names_the_key_that_settles_it(points, content, complaint, keys):
    with pytest.raises(ValueError, match=f"{complaint}.* {next(iter(keys))}"):
        points(content)
    found = points(content, **keys)
    assert (found.xy, found.told) == (XY, [])


@pytest.mark.parametrize(
    "keys",
    [{"lines": "5-2"}, {"lines": [1, 5]}, {"separator": ";;"}, {"header": 1}, {"date_order": "d"}],
)
def test_a_bad_value_of_a_key_is_refused(points, keys):
    with pytest.raises(ValueError, match=f"^{next(iter(keys))} ?="):
        points(HEADED, **keys)


@pytest.mark.parametrize("above", ["Setting = 3\n" * 30, SETTINGS, "4\n", "Run 5, 2024\n"])
@pytest.mark.parametrize("content", [SPACED, COMMAS, TABS, SPACED.replace(".", ",")])
def test_with_no_names_the_largest_table_is_read(points, above, content):
    found = points(above + content, x=1, y=2)
    assert found.xy == XY and "has no header" in found.told[0]


def test_another_table_is_told_and_can_be_chosen(points):
    content = "a,b\n1,2\n3,4\n\n" + HEADED
    found = points(content, x=1, y=2)
    assert found.xy == XY and 'set lines = "1-3" for another' in found.told[0]
    assert points(content, x=1, y=2, lines="1-3").xy == [[1, 3], [2, 4]]


def test_a_row_like_a_statistic_is_kept_if_it_is_chosen_or_its_label_recurs(points):
    content = "id,time,signal\n" + rows("s{n},{x},{y}").replace("s4", "mean")
    assert points(content, lines="1-5").xy == points(content.replace("s2", "mean")).xy == XY
    assert points(content.replace("mean", "max").replace("s3", "min")).xy == XY


def test_decimal_commas_are_no_separators(points):
    assert points(rows("{x} {y}").replace(".", ","), x=1, y=2, decimal=",").xy == XY
    assert points("0,5 300,1\n1,5 400,1", x=1, y=2, decimal=",").xy == [[0.5, 1.5], [300.1, 400.1]]


def test_a_date_is_no_evidence_of_the_decimal_mark(points):
    found = points("day;time;signal\n05.01;1;3,100\n06.01;2;5,100")
    assert found.xy == [[1, 2], [3.1, 5.1]] and "read as a decimal comma" in found.told[0]
    assert "between thousands" in points('v,time,signal\n0.25,1,"3,100"').told[0]


def test_what_was_read_is_summed_up(points):
    content = "Title\nid,time,signal,b\n" + rows("a,{x},{y},").replace("4.1", "") + "b,1,2,3\n"
    found = points(content, y=["signal", 4], group="id")
    assert found.summary == (
        "read lines 3-7 of d: x = time (column 2); y = signal (column 3), b (column 4); "
        "group = id (column 1); 5 points in 4 fits"
    )
    assert len(found.told) == 1 and found.told[0].endswith("first in line 4; likewise b")


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ('r\n1.0\n""\n3.0\n4.0\n', [1, np.nan, 3, 4]),
        ('r\n""\n3.0\n""\n', [np.nan, 3, np.nan]),
        ("r,s\n,\n1,1\n,\n3,3\n", [np.nan, 1, np.nan, 3]),
        ("id,r\na,\nb,2\nc,\n", [np.nan, 2, np.nan]),
        (",r\n0,1.0\n1,\n2,3.0\n", [1, np.nan, 3]),
        (workbook(a=[["r"], [1], [], [3]]), [1, np.nan, 3]),
    ],
    ids=range(6),
)
def test_a_sweep_keeps_its_empty_rows(read, content, column):
    source = read(content, expected=["r"], keeps_empty=True)
    with pytest.warns(UserWarning, match="has no value"):
        np.testing.assert_array_equal(source.values(source.find("r")), column)


def test_an_empty_line_in_a_single_column_is_told(read):
    with pytest.warns(UserWarning, match="line 3 is empty, and is left out"):
        assert read("r\n1\n\n3\n4", keeps_empty=True).whole().tolist() == [1, 3, 4]


def test_empty_cells_below_a_sweep_are_told(read):
    with pytest.warns(UserWarning, match="line 3 has only empty cells"):
        assert read("r,s\n1,2\n,\n", keeps_empty=True).whole().tolist() == [[1, 2]]


def test_lines_keep_their_numbers_over_pages_and_quoted_line_ends(points):
    content = "id,time,signal\r\n" + '"a\r\nb",1,2\r\n' * 9000
    assert points(content).summary.startswith("read lines 2-18000 of d")
    with pytest.raises(ValueError, match="line 18002, column 'signal' is 'x'"):
        points(content + "c,1,x\r\n")


def test_a_hidden_sheet_is_read_only_by_name(points):
    table = [["time", "signal"], *zip(*XY, strict=True)]
    content = workbook(hidden=["old"], old=[table[0], [9, 9]], new=table)
    assert points(content).xy == XY and "hidden" in points(content).told[0]
    assert points(content, sheet="old").xy == [[9], [9]]


def test_merged_cells_give_their_value_to_each(points):
    labels = ["a", None, "b", None]
    table = [["Title"], ["id", "time", "signal"], [], *zip(labels, *XY, strict=True)]
    table[2] = [None, None, "V"]
    merged = ["A1:C1", "A2:A3", "B2:B3", "A4:A5", "A6:A7"]
    found = points(workbook(merged, a=table), group="id")
    assert found.xy == np.reshape(XY, (2, 2, 2)).tolist()
    table[1:3] = [["id", "time", "Measured"], [None, None, "signal"]]
    assert points(workbook(merged, a=table), group="id").xy == found.xy


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#WERT!"])
def test_any_error_of_a_spreadsheet_is_a_missing_value(points, error):
    found = points(workbook(a=[["time", "signal"], [1, error], [2, 1e-7]]))
    np.testing.assert_array_equal(found.xy, [[1, 2], [np.nan, 1e-7]])


def test_an_array_of_objects_is_passed_over_or_named(points):
    content = saved(np.savez, time=XY[0], signal=XY[1], notes=np.array([{}]))
    assert points(content, y=None).xy == XY
    with pytest.raises(ValueError, match=r"'notes' holds Python objects.*astype"):
        points(content, group="notes")


PREAMBLES = [
    *("Spectrometer 5, serial 12", "Gain{s}3", "Range{s}0{s}100", "Setting = 3", "", "[Data]"),
    *("{m}made on 2024-01-05", "{m}--------", "Date{s}05/01/2024", "12", "Operator: A. Smith"),
    *("time{s}12:00", "Step\t0.5\ts", "{m}signal against time", 'Disc{s}5" wide'),
]
FOOTERS = ["", "End of data", "{m}done", "Gain{s}3", "Checksum = 12", "</Data>", "Step\t0.5\ts"]


def random_file(choose):
    """Its text, and the numbers in it."""
    separator, decimal = choose.choice([",", ";", "\t", "|", " ", "   "]), choose.choice(".,")
    mark = choose.choice(["# ", "#", "% ", "## ", "// ", "! ", "#\t"])
    count = choose.randint(3, 12)
    xy = [
        [round(choose.uniform(-50, 50), choose.choice([1, 2, 4])) for _ in range(count)]
        for _ in "xy"
    ]
    columns = dict(zip(("time", "signal"), xy, strict=True))
    extras = {"error": [0.25] * count, "id": range(1, count + 1), "note": ["ok"] * count}
    columns |= choose.sample(sorted(extras.items()), choose.randint(0, 3))
    names = choose.sample(list(columns), len(columns))

    def cell(value):
        text = str(value).replace(".", decimal)
        return f'"{text}"' if separator in text else text

    def some(forms, most):
        chosen = choose.choices(forms, k=choose.randint(0, most))
        return [form.format(s=separator, m=mark) for form in chosen]

    unit = choose.choice(["", " (s)", " [a. u.]"])
    header = choose.choice(["", mark]) + separator.join(name + unit for name in names)
    below = some(["", separator.join("V" * len(names)), "{m}-----"], 2)
    body = [separator.join(cell(columns[name][row]) for name in names) for row in range(count)]
    if choose.random() < 0.3:
        body[choose.randrange(count)] += " # looks odd"
    lines = [*some(PREAMBLES, 30), header, *below, *body, *some(FOOTERS, 5)]
    return choose.choice(["\n", "\r\n"]).join(lines), xy


def test_a_table_gives_its_numbers_however_it_is_written(points):
    refused = 0
    for seed in range(400):
        content, xy = random_file(random.Random(seed))
        try:
            assert points(content).xy == xy, content
        except ValueError as error:
            assert re.search(r"line \d+.* set (header|lines|separator|decimal)", str(error)), (
                content
            )
            refused += 1
    assert refused <= 4
