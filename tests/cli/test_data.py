"""A data file gives the clean file's numbers however it was saved, or a message with the cause."""

import io
import warnings
import zipfile

import numpy as np
import pytest

from jswarm.cli.data.reader import read_data
from jswarm.cli.data.source import LARGEST_TABLE, Wanted
from tests.cli.examples import saved, workbook

CLEAN = "run,time,signal\na,0.0,1234.5\na,0.5,-7.25\nb,1.0,0.003\n"
NUMBERS = [[0, 0.5, 1], [1234.5, -7.25, 0.003]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = "0.0,1234.5\n0.5,-7.25\n1.0,0.003\n"


def numbers(source):
    return [source.values(source.find(name)).tolist() for name in ("time", "signal")]


SAME = {
    "clean": CLEAN,
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "spaces": CLEAN.replace(",", "   "),
    "savetxt": "# made today\n# time signal\n" + BARE.replace(",", " ") + "# 3 rows\n",
    "letter case": CLEAN.replace("time,signal", " TIME , Signal "),
    "title": "Run 5, 2024\n\nOperator,Ann\nTemperature,25\n" + CLEAN,
    "title and semicolons": "Run 5, 2024\n" + EUROPEAN,
    "two headers": "id,input,output\n" + CLEAN,
    "empty rows": CLEAN.replace("\nb", "\n\n  \n,,\nb") + ",,\n",
    "last separator": CLEAN.replace("\n", ",\n"),
    "hint": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u202f234,5"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": 'time,signal\n0,"1234,5"\n"0,5","-7,25"\n1,"0,003"',
    "typography": CLEAN.replace("-7", "\u2212\uff17").replace("0.003", "3.0D-3"),
    "a label that is a name": CLEAN.replace("a,", "time,"),
    "fence": f"```csv\n{CLEAN}```\n",
    "quoted lines": CLEAN.replace("b,", '"b,\nc",'),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
@pytest.mark.parametrize("expected", [("time", "signal"), ()], ids=["named", "unnamed"])
def test_variants_give_the_clean_numbers(read, content, expected):
    assert numbers(read(content, expected=expected)) == NUMBERS


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN.replace("signal\n", "signal\n,s,V\n"), "line 2 is not data"),
        (CLEAN.replace("signal\n", "signal\n,-,-\n"), "line 2 is not data"),
        (CLEAN + "Total,1.5,1227.253\n", "line 5 is not data"),
        (CLEAN + "Measured by Ann\n", "line 5 is not data"),
        (CLEAN.replace("run", "Größe").encode("cp1252"), "read as Windows-1252"),
    ],
)
def test_what_is_guessed_or_left_out_is_told(read, content, warning):
    with pytest.warns(UserWarning, match=warning):
        assert numbers(read(content)) == NUMBERS


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "-"])
def test_a_missing_value_is_nan_and_is_told(read, cell):
    with pytest.warns(UserWarning, match="'signal' has no value in 1 of 3 rows, first in line 2"):
        found = numbers(read(CLEAN.replace("1234.5", cell)))
    np.testing.assert_array_equal(found, [NUMBERS[0], [np.nan, -7.25, 0.003]])


def test_an_infinity_is_told(read):
    with pytest.warns(UserWarning, match="'time' is infinite in 1 of 3 rows, first in line 3"):
        numbers(read(CLEAN.replace("0.5", "Inf")))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("1234.5", "about 12"), "line 2, column 'signal' is 'about 12', not a"),
        (CLEAN.replace("-7.25", "1_2"), "line 3, column 'signal' is '1_2'"),
        (CLEAN.replace("-7.25", "10²"), "is '10²', not a number"),
        (CLEAN.replace("-7.25", '"7,25"'), "not a number with the decimal mark '.'"),
        (CLEAN.replace("-7.25", "-7,25"), "line 3 has 4 cells, but the header in line 1 has 3"),
        (CLEAN.replace("a,0.5", '"a,0.5'), "line 3 has a quote that is not closed"),
        (CLEAN.replace("run", "time"), "2 columns named 'time'"),
        (CLEAN + CLEAN, 'line 5 repeats the header of line 1; .* "1-4, 6-8" to join'),
        ("time;signal\n1;1,234\n2;5", "line 2, column 'signal' is '1,234', whose mark may"),
        ("time,signal\n1,\n2,", "'signal' holds no numbers"),
        ("time,signal\n", "no rows of numbers"),
        ("0,1,2\n4,5,6", "set header = true"),
        ("", "is empty"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a CSV, TSV, .xlsx, .npy or .npz file"),
        (workbook(a=[[1]])[:-50], "damaged"),
        (saved(np.save, np.array([{}])), "holds Python objects"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_a_fault_is_named(read, content, complaint):
    with pytest.raises(ValueError, match=complaint):
        numbers(read(content))


def test_keys_settle_what_a_file_leaves_open(read):
    assert numbers(read("time;signal\n1;1,234", decimal=",")) == [[1], [1.234]]
    assert numbers(read("time;signal\n1;1,234", decimal=".")) == [[1], [1234]]
    assert numbers(read("time;signal\n0,5;1.234")) == [[0.5], [1234]]
    with pytest.warns(UserWarning, match="read as a decimal point"):
        assert numbers(read("time;signal\n1;1.234")) == [[1], [1.234]]
    assert read("0,1\n4,5", header=True).whole().tolist() == [[4, 5]]
    assert read("0,1\n4,5", header=False).whole().tolist() == [[0, 1], [4, 5]]


def test_a_header_may_be_mostly_numbers(read):
    source = read("nm,400,450\n0,1.5,2.5\n1,3.5,4.5", expected=())
    assert (source.names, source.values(2).tolist()) == (["nm", "400", "450"], [2.5, 4.5])


def test_a_table_with_no_header_loses_no_row(read):
    assert read(BARE).whole().T.tolist() == NUMBERS
    with warnings.catch_warnings(action="ignore"):
        assert read("1,,\n2,3,4\n5,6,7").whole().shape == (3, 3)


def test_whole_numbers_keep_every_digit_and_do_not_wrap(read):
    source = read("n,modulus\n3,200000000000")
    assert source.values(0).dtype.kind == "i" and source.values(1) ** 2 == 4e22
    assert numbers(read(f"time,signal\n{2**62 + 1},1")) == [[2**62 + 1], [1]]


def test_a_workbook(read):
    table = [[], [None, "Time", "signal"], [None, 0, "1.234,5", "check"], [None, 0.5, -7.25]]
    table.append([None, 1, 0.003])
    content = workbook(notes=[["Run", 5]], first=table, second=[["time", "signal"], [1, 1.234]])
    with pytest.warns(UserWarning, match="sheets first, second. The first is read"):
        assert numbers(read(content, "d.xlsx")) == NUMBERS
    assert numbers(read(content, "d.XLSX", sheet="Second")) == [[1], [1.234]]
    with pytest.raises(ValueError, match="did you mean 'second'"):
        read(content, sheet="secnd")


def test_numpys_files(read):
    time, signal = np.array(NUMBERS, ">f8")
    records = np.rec.fromarrays([time, signal], names="time,signal")
    assert numbers(read(saved(np.save, records), "records.npy")) == NUMBERS
    archive = saved(np.savez_compressed, time=time, signal=signal, unused=np.array([{}]))
    assert numbers(read(archive, "named.dat")) == NUMBERS
    source = read(saved(np.save, np.asfortranarray(np.transpose(NUMBERS))), "plain.npy")
    assert [source.values(index).tolist() for index in (0, 1)] == NUMBERS


@pytest.mark.parametrize("form", ["npy", "npz", "npz whose directory overstates too"])
def test_a_header_that_overstates_its_array_is_damage(read, form):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    content = saved(np.lib.format.write_array_header_1_0, header) + bytes(80)
    if form != "npy":
        with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("time.npy", content)
            archive.infolist()[0].file_size += 10**13 * (form != "npz")
        content = file.getvalue()
    with pytest.raises(ValueError, match=r"damaged.* claims more values than it holds"):
        read(content)


def test_a_table_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "d.csv", "w") as file:
        file.write(CLEAN)
        file.truncate(LARGEST_TABLE + 1)
    with pytest.raises(ValueError, match="limit of 256 MB"):
        read_data({"data": "d.csv"}, tmp_path, Wanted())
