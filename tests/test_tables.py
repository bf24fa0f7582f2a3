"""Tables as people save them: each is read right, or refused with both readings."""

import datetime
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import summary

from hpc_asfem import InputError
from hpc_asfem.case.tables import read_series


def read(folder, text, **options):
    (folder / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    series = read_series("key", folder / "t.csv", options)
    return series.times, series.values


@st.composite
def dialects(draw):
    separator = draw(st.sampled_from([",", ", ", ";", "\t", "|", "  "]))
    point, group = (
        draw(st.sampled_from([".", ","])),
        draw(st.sampled_from(["", "", "other", "'", "\u00a0"])),
    )
    return {
        "separator": separator,
        "marks": str.maketrans(
            {".": point, ",": {".": ",", ",": "."}[point] if group == "other" else group}
        ),
        "quoted": draw(st.booleans()),
        "index": draw(st.sampled_from([None, 0, 1])),
        "title": draw(
            st.sampled_from([[], ["Dosing log"], ["Tank", "2", "spring"], ["# exported"]])
        ),
        "lead": draw(st.sampled_from(["", "# ", "%"])),
        "units": draw(st.booleans()),
        "footer": draw(st.sampled_from([[], ["End of export"], ["Total", "7", "8"]])),
        "newline": draw(st.sampled_from(["\n", "\r\n", "\r", "\n\u00a0\n"])),
        "encoding": draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])),
    }


@settings(max_examples=400, derandomize=True, database=None, deadline=None)
@given(dialects(), st.lists(st.integers(-(10**7), 10**7), min_size=2, max_size=6))
def test_one_table_in_many_dialects_gives_the_same_numbers(tmp_path_factory, dialect, values):
    times, values = [0.25 + 700 * i for i in range(len(values))], [v / 4 for v in values]
    separator, index = dialect["separator"], dialect["index"]

    def line(cells, first=None):
        cells = [first, *cells] if index is not None and first is not None else cells
        needs = [dialect["quoted"] or not cell or separator[0] in cell for cell in cells]
        return separator.join(f'"{c}"' if n else c for c, n in zip(cells, needs, strict=True))

    def number(value):
        return f"{value:,}".removesuffix(".0").translate(dialect["marks"])

    lines = [line(dialect["title"]), dialect["lead"] + line(["t", "other", "load"], "")]
    lines += [line(["d", "m", "kg/d"], "")] * dialect["units"]
    for row, (time, value) in enumerate(zip(times, values, strict=True), index or 0):
        lines.append(line([number(time), number(3.5), number(value)], str(row)))
    text = dialect["newline"].join([*lines, line(dialect["footer"])]).encode(dialect["encoding"])
    assert read(tmp_path_factory.getbasetemp(), text, column="load") == (times, values)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("t;load\n0;800,5\n4;1.500\n", {}),
        ('t,load\n0,800.5\n4,"1,500"\n', {}),
        ("t;load\n0;800,5\n4;1 500\n", {}),
        ("t\tload\n0\t800.5\n4\t1,500\n", {"decimal": "."}),
        ("t\t\tload\n0\t\t800.5\n4.000000\t1500\n", {}),
        ("0 8.005D+02\n4 1.5d3\n", {}),
        (",t,load\n3,0,800.5\n9,4,1500\n", {}),
        (",t,load\n3,0,800.5\n9,4,1500\n", {"column": 1}),
        (",load\n0,800.5\n4,1500\n", {}),
        ('"t" "load"\n"1" 0 800.5\n"2" 4 1500\n', {"column": "load"}),
        ('"t" "load" "note"\n"1" 0 800.5 "pump on"\n"2" 4 1500 "off"\n', {"column": "load"}),
        ('"t" "load" "a" "b"\n"3" 0 800.5 NA "x"\n"7" 4 1500 NA ""\n', {}),
        ('"site";"t";"load";"note"\n"1";"A";0;800,5;""\n"2";"A";4;1500;"x"\n', {"time": "t"}),
        ('"t","load","note"\n"1",0,800.5,""\n"2",4,1500,""\n', {"column": "load"}),
        ('"t","a","load"\n"0","7","800.5","on"\n"4","8","1500","off"\n', {"column": "load"}),
        ("no;t;load;\n1;0;800,5;on\n2;4;1500;off\n", {"column": "load"}),
        ("no;t;load\n1;0;800,5;\n2;4;1500;\n", {"column": "load"}),
        ("no t load\n1 0 800.5\n2 4 1500 pump on\n", {"column": "load"}),
        ("load,time\n800.5,0\n1500,4\n", {"time": "time"}),
        ("LOAD,time\n800.5,0\n1500,4\n", {"column": "load"}),
        ("site,t,load\nA,0,800.5\nA,4,1500\n", {}),
        ("t [d]  load [kg]\n0  800.5\n4  1500\n", {"column": "load [kg]"}),
        ("t   a     b\n0        800.5\n4   1     1500\n", {"column": "b"}),
        ("t,load,note\n0,800.5\n4,1500,pump on\n", {}),
        ("when,load\n2024-02-28,800.5\n2024-03-03,1500\n", {"unit": "d"}),
        ("2024-02-28 22:00 800.5\n2024-02-29 02:00 1500\n", {"unit": "h"}),
        ("Datum;Zeit;c\n31.12.2023;23:58;800,5\n01.01.2024;00:02;1500\n", {"unit": "min"}),
        ("12/31/2023 11:00 PM,800.5\n1/1/2024 3:00 AM,1500\n", {"unit": "h"}),
        ("01/03/2024,800.5\n05/03/2024,1500\n", {"unit": "d", "dates": "%d/%m/%Y"}),
        ("20240301,800.5\n20240305,1500\n", {"unit": "d", "dates": "%Y%m%d"}),
        ("2024-03-31T00:00+01:00,800.5\n2024-03-31T05:00+02:00,1500\n", {"unit": "h"}),
        ('t,load,note\n0,800.5,"pump on\n2,7\n\n# ""off"""\n4,1500,\n', {}),
        ('t;note;load\r\n0;"a\r\nb";800,5\r\n4;"c\r\nd";1500\r\n', {}),
        ('t,"load\n[kg]"\n0,800.5\n4,1500\n', {"column": "load [kg]"}),
        ('t,load,note\n0,800.5,a "wide\n4,1500,pipe of 5"\n', {}),
        ('# a,"b\n0,800.5\n4,1500,5"\n', {}),
        ("01/03/2024 22:00,800.5\n02/03/2024 2:00,1500\n", {"unit": "h", "dates": "%d/%m/%Y"}),
        ("1/3/24 22:00,800.5\n2/3/24 2:00,1500\n", {"unit": "h", "dates": "%d/%m/%y %H:%M"}),
        (
            "date time a b\n2024-02-28 22:00 800.5 1\n2024-02-29 02:00 1500 1\n",
            {"unit": "h", "column": "a"},
        ),
        ("# Site 4, spring\n0 800,5\n4 1500\n", {}),
        ("t   a   b\n0       800.5\n2   1\n4       1500\n", {"column": "b"}),
        ("elapsed time  a  b  note\n0  800.5  1  on\n4  1500  2  off\n", {"column": "a"}),
        ("0:00:00,800.5\n0:00:04,1500\n", {}),
    ],
)
def test_each_kind_is_read_right(tmp_path, text, options):
    assert read(tmp_path, text, **options) == ([0, 4], [800.5, 1500])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            "t;c\n0;800\n1;1.500\n",
            {},
            r'line 3.* 1.5 with decimal = "\.", and 1500 with decimal = ","',
        ),
        ('t,c\n0,800\n1,"1,500"\n', {}, "1500 with decimal.*1.5 with decimal"),
        ("t,c\n0,800\n1,1,500\n", {}, "line 3 has 3 cells, where 2"),
        ("t,c\n0,0,5\n1,1,5\n", {}, "line 2 has 3 cells, where 2"),
        (",a,b\n0,0,1\n1,4,2\n", {"column": "b"}, "begins 0, 1.*begins 0, 4.*time = 0 or time = 1"),
        ("01/03/2024,1\n05/03/2024,2\n", {}, '01 March 2024 with dates = "%d/%m/%Y".*03 January'),
        ("t,a,b\n0,,70\n1,,90\n", {"column": "a"}, "'a'. has no readings"),
        ("t,c\n0,1\n,2\n3,4\n", {}, "line 3 has no value in column 0"),
        ('t,c,note\n0,1,"a\n\nb"\n1,x\n', {}, "line 5 has 'x'"),
        ("0 2 70\n1 90000\n2 2 80\n", {"column": 1}, "line 2 has 2 of 3 cells"),
        ("t,c\n0,1\n1,2\n3O,4\n", {}, "line 4 has '3O'"),
        ("t,c\n0,1\n1,2\n3\n", {}, "line 4 has no value"),
        ("t,c\n#DIV/0!,1\n1,2\n", {}, "line 2 has '#DIV/0!'"),
        ("t,c\n0,1\nt,c\n2,3\n", {}, "line 3 has 't'"),
        ("t,c,c\n0,1,2\n1,2,3\n", {"column": "c"}, "heads columns 1 and 2"),
        ("t,c\n0,1\n1,2\n", {"unit": "d"}, "key.unit: it is for dates"),
        ('t,c,note\n0,1,"pump\n1,2,on\n2,3,"off"\n', {}, "line 2 opens a quote"),
        ("13/01/2024,1\n01/14/2024,2\n", {}, "line 2 has '01/14/2024'"),
        ("2024-03-01 00:00Z,1\n2024-03-02 00:00,2\n", {}, "lack the time zone"),
        (
            "t c note\n1 0 8 on\n2 4 9 off\n",
            {"column": "c"},
            "more cells than line 1.*R's row names",
        ),
        ('"t","c","note"\n"1",0,8,\n"2",4,9,\n', {"column": "c"}, "R's row names"),
        ("t,c,note\n1,0,8,\n2,4,9,off\n", {"column": "c"}, "R's row names"),
        ('"t" "c" "note"\n"a" 0 8 "on"\n"b" 4 9 "off"\n', {"column": "c"}, "R's row names"),
        ("t,c\n", {}, "no row of numbers"),
    ],
)
def test_what_has_two_readings_or_none_is_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("t,a,b\n0,2,70\n1,,90\n3,5,\n", 3),
        ("t;a;b\n0;2;70\n1;NaN;90\n3;5;NA\n", 3),
        ("t,a,b\n0,2,70\n,,90\n3,5,1\n", 3),
        ("t  a   b\n0  2  70\n1     90\n3  5  80\n", 3),
        ("t,a,event\n0,2,\n3,5,\n4,,Stopped\n", 4),
    ],
)
def test_a_row_without_a_reading_is_passed_over_with_a_notice(tmp_path, text, line):
    (tmp_path / "t.csv").write_text(text)
    series = read_series("key", tmp_path / "t.csv", {"column": "a"})
    assert (series.times, series.values) == ([0, 3], [2, 5])
    assert series.notices == [
        f"passed over 1 of 3 rows, which have no reading in column 1 ('a'). "
        f"The first is line {line}."
    ]


def test_a_gap_in_the_first_row_does_not_move_the_origin(tmp_path):
    text = "when,a,b\n2024-03-01,,1\n2024-03-02,7,1\n2024-03-04,8,1\n"
    assert read(tmp_path, text, column="a", unit="d") == ([1, 3], [7, 8])


def test_a_heading_in_a_code_page_is_refused_for_its_encoding(tmp_path):
    content = "t;p;Leitfähigkeit\n0;1;2\n1;3;4\n".encode("cp1252")
    with pytest.raises(InputError, match="save it as CSV UTF-8"):
        read(tmp_path, content, column="Leitfähigkeit")
    assert list(read(tmp_path, content, column=2)[1]) == [2, 4]


def test_a_table_that_is_too_long_is_refused(tmp_path):
    with pytest.raises(InputError, match="over 2,000,000 rows"):
        read(tmp_path, "0,1\n" * 2_000_002)


def test_a_workbook_with_dates_and_several_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    for sheet, size in (book.active, 1), (book.create_sheet("wet"), 2):
        for row in (
            ["Log"],
            ["when", "load"],
            *([datetime.date(2024, 3, d), 1.125 * size] for d in (2, 4)),
        ):
            sheet.append(row)
    book.save(path)
    with pytest.raises(InputError, match=r"'Sheet' and 'wet' have numbers.*sheet = "):
        read_series("key", path, {})
    series = read_series("key", path, {"sheet": "wet", "unit": "d", "origin": "2024-03-01"})
    assert (series.times, series.values) == ([1, 3], [2.25, 2.25])


def test_check_shows_the_reading_and_dates_need_a_unit_and_one_origin(run_main):
    Path("a.csv").write_text("when,load\n2024-03-01,1\n2024-03-03,3\nEnd\n")
    Path("b.csv").write_text("2024-03-02,0\n2024-03-09,0\n")
    Path("case.toml").write_text(
        "mesh.box = [[0], [1]]\ntime.end = 2\noutput.probes = [[0.5]]\n"
        'equation.source = { table = "a.csv" }'
    )
    assert 'with unit = "d"' in run_main("check", "case.toml")[2]
    days = ("--set", "equation.source.unit=d")
    said = run_main("check", "case.toml", *days)[1]
    assert "column 0 ('when'), values from column 1 ('load'); 2 rows, from (0, 1) to (2, 3)" in said
    assert "passed over the footer from line 4" in said
    other = ("--set", 'equation.reaction={table="b.csv",unit="d"}')
    assert "the same `origin`" in run_main("check", "case.toml", *days, *other)[2]
    assert run_main("run", "case.toml", *days)[0] == 0
    assert summary("results/case")["probes"] == pytest.approx([4])
