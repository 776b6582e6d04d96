import csv
import gzip
import io
import json

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import bigspatial as bs
from bigspatial.io.read import csv as text_files
from bigspatial.io.read import sources
from bigspatial.io.read.observations import read_variables
from bigspatial.io.read.targets import has_own_times, open_targets
from bigspatial.space import chunks
from bigspatial.space.times import Clock
from bigspatial.space.units import parse_length

PLAIN = "site,lon,lat,t\na,1.5,50.25,12.5\nb,2.5,51.25,\nc,3.5,52.25,-3\n"


SEEDED = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def read_bytes(folder, content, **reading):
    path = folder / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bs.read(path, "t", **reading)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n"),
        PLAIN.replace(",", ", "),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("25,\n", "25,NA\n"),
        PLAIN.replace("a,1", '"a,\n""x""",1'),
        PLAIN.replace("a,1", '5" pipe,1'),
        PLAIN.encode("utf-8-sig"),
        PLAIN.rstrip(),
        PLAIN.replace("12.5", '"12,5"'),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# " + PLAIN,
        PLAIN + PLAIN.splitlines()[0] + "\n",
        PLAIN + "\nSource: the survey of 2021\n",
        PLAIN.replace("b,", "# b was lost, on day 2\nb,"),
        PLAIN.replace("a,", "#1,"),
        PLAIN.replace("lon,lat,t", "Longitude (°E),Latitude [deg],T (K)"),
        PLAIN.replace("1.5,", "1°30'E,").replace("3.5,", "3.5 E,"),
        "Station:,a b\nDepth:,5,10\n\n" + PLAIN,
        "site  lon    lat     t\nSt a  1.5  50.25  12.5\nSt b  2.5  51.25\nSt c  3.5  52.25    -3",
        "lon lat t\n1,5 50,25 12,5\n3,5 52,25 -3\n",
    ],
)
def test_harmless_variations(tmp_path, content):
    points = read_bytes(tmp_path, content)
    assert_array_equal([points.lon, points.t], [[1.5, 3.5], [12.5, -3]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace(".", ","), "7 fields where the header has 4"),
        (PLAIN.replace("b,", '"b,'), "never closed"),
        (PLAIN.replace("site", "t"), "more than one column is called 't'"),
        (PLAIN + "d,4.5", "cut off"),
        ("1.5,50.25,12.5\n", "numbers, not the names"),
        ("", "empty"),
        ("lon,lat,t\n", "no rows"),
    ],
)
def test_other_forms_are_refused_by_name(tmp_path, content, cause):
    with pytest.raises(bs.DataError, match=cause):
        read_bytes(tmp_path, content)


def test_a_cut_off_archive_is_refused(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(PLAIN.encode())[:-12])
    with pytest.raises(bs.DataError, match="whole"):
        bs.read(tmp_path / "a.csv.gz")


@pytest.mark.parametrize("name", ["big.csv", "big.csv.gz"])
def test_a_large_file_is_parsed_in_blocks(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text_files, "BLOCK_BYTES", 3000)
    monkeypatch.setattr(text_files, "_HEAD_BYTES", 500)
    table = pd.DataFrame(np.random.default_rng(0).uniform(size=(200, 3)), columns=["x", "y", "v"])
    table["time"] = pd.date_range("2020-01-01", periods=200, freq="h")
    table["spoilt"] = [*range(199), "lost"]
    table.loc[:80, "v"] = np.nan
    table.to_csv(tmp_path / name, index=False)

    points = bs.read(tmp_path / name, "v")
    assert name.endswith(".gz") or len(points.chunks["point"]) > 1
    assert_array_equal(points.row, np.arange(81, 200))
    for column in ("x", "v", "time"):
        assert_array_equal(points[column], table[column][81:])
    with pytest.raises(bs.DataError, match="'spoilt' holds 'lost'"):
        bs.read(tmp_path / name, "spoilt")


WHEN = pd.Series(pd.date_range("2021-04-12 06:00", periods=6, freq="18h"))
SPREAD_TIMES = [
    {"date": WHEN.dt.strftime("%d/%m/%Y"), "time": WHEN.dt.strftime("%H:%M")},
    {"date": WHEN.dt.floor("D"), "time": WHEN.dt.strftime("%H:%M")},
    {"year": 2021, "month": 4, "day": WHEN.dt.day, "hour": WHEN.dt.hour},
    {"date": WHEN.dt.strftime("%Y%m%d%H%M").astype(int)},
]


def survey_with(times):
    return pd.DataFrame({"x": range(6), "y": [3, 1, 4, 1, 5, 9], "t": [2, 7, 1, 8, 2, 8], **times})


@pytest.mark.parametrize("times", SPREAD_TIMES)
def test_dask_tables_and_targets_have_their_times_put_together_too(times):
    table = survey_with(times)
    assert_array_equal(bs.read(dd.from_pandas(table, 2), "t")["time"], WHEN)
    kernel = bs.SpaceTime(bs.Matern(0.5, 1.0, 2.0), 1.0)
    fit = bs.NNGP(kernel, nugget=0.0).fit(table, "t")
    assert_allclose(fit.predict(table)["t"], table["t"])


def test_a_dask_table_keeps_its_index_and_its_unix_times():
    indexed = dd.from_pandas(survey_with({"time": WHEN}).set_index("time"), 2)
    assert_array_equal(bs.read(indexed, "t")["time"], WHEN)
    seconds = survey_with({"time": WHEN.astype("M8[s]").astype(int)})
    with pytest.warns(bs.DataWarning, match="seconds since 1970"):
        assert_array_equal(bs.read(dd.from_pandas(seconds, 2), "t")["time"], WHEN)


@pytest.mark.parametrize("levels", [["time", "site"], ["time", "y", "x"]])
def test_a_dask_table_keeps_every_level_of_its_index(tmp_path, levels):
    survey_with({"time": WHEN, "site": 1}).set_index(levels).to_parquet(tmp_path / "a.parquet")
    assert_array_equal(bs.read(dd.read_parquet(tmp_path / "a.parquet"), "t")["time"], WHEN)


@pytest.mark.parametrize("times", SPREAD_TIMES[2:])
def test_an_empty_first_partition_does_not_hide_the_times(times):
    table = dd.from_pandas(survey_with(times), 2)
    table = table[table.x > 2]
    assert_array_equal(bs.read(table, "t")["time"], WHEN[3:])
    assert has_own_times(table, None)


def test_an_empty_file_does_not_hide_the_times_of_others(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_MUCH_PARQUET", 0)
    table = survey_with(SPREAD_TIMES[2])
    table[:0].to_parquet(tmp_path / "a.parquet")
    table.to_parquet(tmp_path / "b.parquet")
    for source in (tmp_path / "*.parquet", [dd.from_pandas(table[:0], 1), table]):
        with pytest.warns(bs.DataWarning, match="Skipped 1 of 2"):
            assert_array_equal(bs.read(source, "t")["time"], WHEN)
    assert has_own_times(tmp_path / "*.parquet", None)
    targets = open_targets(tmp_path / "*.parquet", Clock.for_times(WHEN.to_numpy()))
    assert_array_equal(targets["datetime"], WHEN)


@pytest.mark.parametrize("forms", [{"date": "%d/%m/%Y", "time": "%H:%M"}, {"time": "%m/%d/%Y %R"}])
def test_a_later_partition_may_show_the_order_of_day_and_month(forms):
    when = WHEN - pd.Timedelta(days=2)
    table = survey_with({name: when.dt.strftime(form) for name, form in forms.items()})
    assert_array_equal(bs.read(dd.from_pandas(table, 2), "t")["time"], when)


def test_a_dask_table_of_ambiguous_dates_asks_for_their_order():
    table = dd.from_pandas(survey_with({"date": "03/04/2021", "time": "13:30"}), 2)
    with pytest.warns(bs.DataWarning, match="'03/04/2021'.*date_order"):
        bs.read(table, "t")
    with pytest.raises(bs.DataError, match=r"'03/04/2021'.*date_order"):
        bs.read(table, "t", time="time")


@pytest.mark.parametrize("other", [{"plot": "3.1.2", "date": "%m/%d/%Y"}, {"sampled": "%m/%d/%Y"}])
def test_only_their_dates_show_the_order_of_lazy_targets(monkeypatch, other):
    monkeypatch.setattr(chunks, "MOST_LOADED", 1)
    when = WHEN.dt.floor("D") - pd.Timedelta(days=2)
    table = survey_with({name: when.dt.strftime(form) for name, form in other.items()})
    targets = open_targets(dd.from_pandas(table, 2), Clock.for_times(when.to_numpy()))
    assert_array_equal(targets[[*other][-1]], when)


def test_an_unreadable_region_is_told_what_a_region_takes(tmp_path):
    (tmp_path / "r.gpkg").write_text("damaged")
    with pytest.raises(bs.DataError, match=r"Cannot read shapes.*region= takes"):
        bs.read(survey_with({}), "t", region=tmp_path / "r.gpkg")


def test_a_time_with_the_size_of_a_spreadsheets_dates_is_remarked_on():
    with pytest.warns(bs.DataWarning, match="plain days.*call it 'date'"):
        assert bs.read(survey_with({"time": 44_300.5}), "t")["time"][0] == 44_300.5


def test_a_region_of_several_layers_is_refused(tmp_path):
    for layer, box in {"west": (0, 0, 2, 9), "east": (3, 0, 6, 9)}.items():
        gpd.GeoSeries([shapely.box(*box)], crs=4326).to_file(tmp_path / "r.gpkg", layer=layer)
    with pytest.raises(bs.DataError, match="2 files or layers"):
        bs.read(survey_with({}), "t", crs=4326, region=tmp_path / "r.gpkg")


def test_a_small_file_is_parsed_once(tmp_path):
    points = read_bytes(tmp_path, PLAIN)
    (tmp_path / "table.csv").unlink()
    assert_array_equal(points.t, [12.5, -3])


@settings(SEEDED, max_examples=100)
@given(
    separator=st.sampled_from([",", ";", "\t", "|", " "]),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Relevé de 2021", '# 5" cores, 12, 13', "Survey; spring, north"]),
    missing=st.sampled_from(["", "NA", "n/a", "-", "#N/A", "NULL", "nan"]),
    dates=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%Y%m%d"]),
    has_units=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_any_dialect_gives_the_same_points(
    tmp_path, separator, mark, encoding, ending, title, missing, dates, has_units, seed
):
    rng = np.random.default_rng(seed)
    numbers = rng.uniform([-170, -80, -500], [170, 80, 5000], (8, 3)).round(rng.choice([1, 2, 4]))
    days = pd.date_range("2021-03-09", periods=8, freq="3D")
    rows = [
        [f"é{i}", day.strftime(dates), *(str(number).replace(".", mark) for number in row)]
        for i, (day, row) in enumerate(zip(days, numbers, strict=True))
    ]
    rows[gap := rng.integers(8)][-1] = missing
    rows.insert(rng.integers(8), [""] * 5)
    rows[:0] = [["site", "date", "lon", "lat", "t"], ["-", "-", "°E", "°N", "°C"]][: 1 + has_units]
    order, text = rng.permutation(5), io.StringIO()
    rows = [[row[place] for place in order] for row in rows]
    if separator == " ":
        text.writelines("".join(f"{cell:>12}" for cell in row) + ending for row in rows)
    else:
        csv.writer(text, delimiter=separator, lineterminator=ending).writerows(rows)

    points = read_bytes(tmp_path, (title + ending + text.getvalue()).encode(encoding))
    assert_array_equal([points.lon, points.lat, points.t], np.delete(numbers, gap, 0).T)
    assert_array_equal(points.time, days.delete(gap))
    assert points.t.attrs == ({"units": "°C"} if has_units else {})


@pytest.mark.filterwarnings("ignore::bigspatial.DataWarning")
@settings(SEEDED, max_examples=80)
@given(st.integers(0, len(PLAIN)), st.integers(0, 9), st.text(',;"# \t\n\r.-<e1t/:°\0', max_size=8))
def test_damage_gives_points_or_a_data_error(tmp_path, place, lost, noise):
    try:
        points = read_bytes(tmp_path, PLAIN[:place] + noise + PLAIN[place + lost :])
    except bs.DataError:
        return
    assert np.isfinite([points.t, points.lon, points.lat]).all()


@SEEDED
@given(
    st.floats(1e-6, 1e9),
    st.sampled_from([("km", "km"), ("Metres", "m"), ("°", "deg"), ("miles", "mi"), ("", None)]),
    st.sampled_from(["{!r}{}", " {!r} {} ", "{:.17e}{}"]),
    st.text("0123456789.,-ekm ", max_size=8),
)
def test_lengths(amount, unit, form, noise):
    assert parse_length(form.format(amount, unit[0])) == (amount, unit[1])
    try:
        number, _ = parse_length(noise)
    except bs.DataError:
        return
    assert 0 < number == float(noise.rstrip("km "))


def test_a_doubtful_comma_needs_the_option(tmp_path):
    text = 'x,y,t\n1,2,"1,234"\n3,4,987\n'
    with pytest.raises(bs.DataError, match=r"'1,234'.*decimal="):
        read_bytes(tmp_path, text)
    assert_array_equal(read_bytes(tmp_path, text, decimal=",").t, [1.234, 987])
    assert_array_equal(read_bytes(tmp_path, text, decimal=".").t, [1234, 987])
    with pytest.warns(bs.DataWarning, match="between thousands"):
        assert_array_equal(read_bytes(tmp_path, "x;y;t\n1,5;2;1.234\n3;4;987\n").t, [1234, 987])


def test_a_doubtful_date_needs_the_option(tmp_path):
    text = "x,y,t,Date,Time\n1,2,3,03/04/2021,1:30 PM\n"
    with pytest.raises(bs.DataError, match=r"'03/04/2021'.*date_order='dmy'"):
        read_bytes(tmp_path, text, time="Date")
    with pytest.warns(bs.DataWarning, match="date_order"):
        assert "time" not in read_bytes(tmp_path, text).coords
    for order, day in (("dmy", "2021-04-03"), ("mdy", "2021-03-04")):
        assert read_bytes(tmp_path, text, date_order=order).time == np.datetime64(f"{day}T13:30")
    with pytest.raises(bs.DataError, match="'04/13/2021' in row 1"):
        read_bytes(tmp_path, "x,y,t,d\n1,2,3,13/04/2021\n1,2,3,04/13/2021\n", time="d")


@pytest.mark.filterwarnings("ignore:.*by its size")
@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("year,month,day,hour", "2021,4,3,12"),
        ("sampled", '"April 3, 2021 12:00"'),
        ("date", "44289.5"),
        ("time", "1617451200"),
        ("time", "2021/04/03 14:00 +02:00"),
    ],
)
def test_other_ways_to_write_a_time(tmp_path, names, cells):
    assert read_bytes(tmp_path, f"x,y,t,{names}\n1,2,3,{cells}\n").time == np.datetime64(
        "2021-04-03T12"
    )


@pytest.mark.parametrize(
    ("rule", "values"), [("half", [0.005, 2, 9]), ("limit", [0.01, 2, 9]), ("drop", [2])]
)
def test_detection_limits_are_counted(tmp_path, rule, values):
    with pytest.warns(bs.DataWarning, match=r"detection limit.* in 2 rows"):
        points = read_bytes(tmp_path, "x;y;t\n1;2;<0,01\n1;3;2,0\n1;4;> 9\n", censored=rule)
    assert_array_equal(points.t, values)
    with pytest.raises(bs.DataError, match=r"'ND' in row 0.*censored='drop'"):
        read_bytes(tmp_path, "x,y,t\n1,2,ND\n1,3,2\n")


def test_totals_and_short_lines_are_reported(tmp_path):
    with pytest.warns(bs.DataWarning, match="Left out the total"):
        assert read_bytes(tmp_path, PLAIN + "Total,7.5,153.75,9.5\n").sizes["point"] == 2
    with pytest.warns(bs.DataWarning, match="end early"):
        assert read_bytes(tmp_path, PLAIN.replace("25,\n", "25\n")).sizes["point"] == 2


def test_select(tmp_path):
    text = "x,y,t,layer,depth\n1,2,3,S,0.5\n1,2,4,B,9\n2,2,5,S,1\n"
    assert_array_equal(read_bytes(tmp_path, text, select={"layer": "S"}).t, [3, 5])
    assert_array_equal(read_bytes(tmp_path, text, select=["depth=9.0", "depth=1"]).t, [4, 5])
    with pytest.raises(bs.DataError, match="3 rows whose 'layer' was not selected"):
        read_bytes(tmp_path, text, select="layer=M")
    cube = pd.read_csv(io.StringIO(text)).set_index(["depth", "y", "x"]).t.to_xarray()
    assert_array_equal(bs.read(cube, select={"depth": 9}).t, [4])
    labelled = bs.read(tmp_path / "table.csv", ["t", "layer"]).layer
    assert (list(labelled.values), labelled.labels) == ([1, 0, 1], '["B", "S"]')


def test_replicates_at_several_depths_are_pointed_out():
    table = pd.DataFrame({"x": [1, 1, 2], "y": 0, "t": [3.0, 4, 5], "depth_m": [0, 9, 0]})
    with pytest.warns(bs.DataWarning, match="differ in 'depth_m', at 1 of 2 places"):
        read_variables(table, ["t"])
    assert_array_equal(read_variables(table, ["t"], select="depth_m=0").t, [3, 5])


def test_workbooks(tmp_path):
    table = pd.read_csv(io.StringIO(PLAIN)).assign(
        date=pd.Timestamp("2021-04-03"), t=[1.234, None, 5]
    )
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        pd.DataFrame(["Read me first"]).to_excel(
            book, sheet_name="Notes", header=False, index=False
        )
        table.to_excel(book, sheet_name="Spring", index=False, startrow=2, startcol=1)
    points = bs.read(path, "t")
    assert_array_equal(points.t, [1.234, 5])
    assert (points.time == np.datetime64("2021-04-03")).all()
    with pd.ExcelWriter(path, mode="a") as book:
        table.assign(t=7).to_excel(book, sheet_name="Autumn", index=False)
    with pytest.raises(bs.DataError, match=r"'Spring', 'Autumn'.*sheet="):
        bs.read(path, "t")
    assert_array_equal(bs.read(path, "t", sheet="Autumn").t, [7, 7, 7])
    with pd.ExcelWriter(path, mode="a") as book:
        book.book["Autumn"]["XFD1000000"] = 1
    with pytest.raises(bs.DataError, match="beyond the limit"):
        bs.read(path, "t", sheet="Autumn")


@pytest.mark.parametrize("name", ["plain.parquet", "geo.parquet", "a.gpkg", "a.shp"])
def test_parquet_and_vector_files(tmp_path, name):
    table, path = pd.read_csv(io.StringIO(PLAIN)), tmp_path / name
    if name != "plain.parquet":
        table = gpd.GeoDataFrame(
            table[["t"]], geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326
        )
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_file(path)
    points = bs.read(path, "t")
    assert_allclose([points.lon, points.t], [[1.5, 3.5], [12.5, -3]])
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(bs.DataError, match=f"{name} cannot be opened"):
        bs.read(path, "t")


@pytest.fixture(params=["whole.csv", "blocks.csv", "blocks.csv.gz"])
def write_either(request, tmp_path, monkeypatch):
    """Writes a file that is parsed whole, or by tasks."""
    if request.param != "whole.csv":
        monkeypatch.setattr(text_files, "BLOCK_BYTES", 150)
        monkeypatch.setattr(text_files, "_HEAD_BYTES", 200)

    def write(header, row, ending="", encoding="utf-8"):
        content = (header + "".join(row.format(i) for i in range(40)) + ending).encode(encoding)
        path = tmp_path / request.param
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
        return path

    return write


@pytest.mark.parametrize("site", ["Min-2", "Sum.4", "Count/B", "Mean Creek", "Total(2)", "Max"])
def test_a_last_site_may_begin_like_a_total(write_either, site):
    points = bs.read(write_either("site,x,y,t\n", "s,{0},1,{0}\n", f"{site},5,6,7\n"), "t")
    assert_array_equal(points.t, [*range(40), 7])


@pytest.mark.parametrize(
    "ending",
    [
        "Total of all,,,780\n",
        "Grand Total,780,40,780",
        "Mean (n=40),19.5,1,19.5\n\nSource: ours\n",
        "Total,780,40,780\nMax,39,1,39\n" + "Min:,0,1,0\n" * 20,
    ],
)
def test_closing_totals_are_reported_at_any_size(write_either, ending):
    with pytest.warns(bs.DataWarning, match=f"Left out the total '{ending[:4]}"):
        points = bs.read(write_either("site,x,y,t\n", "s,{0},1,{0}\n", ending), "t")
    assert_array_equal(points.t, range(40))


@pytest.mark.parametrize(
    ("name", "encoding", "named"),
    [
        ("солёность", "cp1251", "cp1251"),
        ("水温", "shift_jis", "shift_jis"),
        ("水温", "utf-8-sig", "utf-8"),
        ("Höhe", "utf-16-le", "utf-16-le"),
        *(("Höhe", one, None) for one in ("cp1252", "utf-8", "utf-16-le", "utf-32")),
    ],
)
def test_encodings(write_either, name, encoding, named):
    path = write_either(f"{name},x,y,site\n", "{0},{0},1," + name + "\n", encoding=encoding)
    points = bs.read(path, [name, "site"], encoding=named)
    assert_array_equal(points[name], range(40))
    assert json.loads(points.site.labels) == [name]


def test_an_encoding_that_cannot_be_right_is_refused(tmp_path):
    with pytest.raises(bs.DataError, match=r"is not utf-8 text.*encoding="):
        read_bytes(tmp_path, PLAIN.replace("a,", "é,").encode("cp1252"), encoding="utf-8")
    with pytest.raises(bs.DataError, match="not a known encoding"):
        read_bytes(tmp_path, PLAIN, encoding="russian")
    assert read_bytes(tmp_path, PLAIN + "\x1a").sizes["point"] == 2


@pytest.mark.parametrize(
    ("names", "time", "expected"),
    [
        ("Date Local,Time Local,Date GMT,Time GMT", "Date GMT", "05T03:00"),
        ("Date Local,Time Local,Date GMT,Time GMT", "Time GMT", "05T03:00"),
        ("Date Local,Time Local,Date GMT,Time GMT", "Date Local", "04T22:00"),
        ("date,time,DateUTC,time_gmt", "DateUTC", "05T03:00"),
        ("date,time,DateUTC,time_gmt", None, "04T22:00"),
        ("start_date,start_time,end_date,end_time", "end_date", "05T03:00"),
        ("Date,Time,Date 2,Time 2", "Time 2", "05T03:00"),
    ],
)
def test_a_date_goes_with_the_clock_of_its_name(write_either, names, time, expected):
    path = write_either(f"x,y,t,{names}\n", "{0},1,{0},2021-03-04,22:00,2021-03-05,03:00\n")
    assert_array_equal(bs.read(path, "t", time=time).time, np.datetime64(f"2021-03-{expected}"))


def test_a_clock_of_another_zone_is_not_joined(write_either):
    path = write_either("x,y,t,Date UTC,Time EST\n", "{0},1,{0},2021-03-05,22:00\n")
    with pytest.warns(bs.DataWarning, match="midnight, since 'Time EST' is of another zone"):
        assert_array_equal(bs.read(path, "t", time="Date UTC").time, np.datetime64("2021-03-05"))
    with pytest.raises(bs.DataError, match="no date of its own"):
        bs.read(path, "t", time="Time EST")
