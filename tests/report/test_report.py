"""The page, as a browser's parser reads it."""

import shlex
from dataclasses import replace
from html.parser import HTMLParser

import pandas as pd
import pytest
from click.testing import CliRunner

import bigspatial as bs
from bigspatial.cli.main import main


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}|"


def model(scale):
    return bs.NNGP(bs.Matern(0.5, scale, 0.3), nugget=0.05 * scale, neighbors=8)


@pytest.mark.parametrize(
    ("scale", "said"), [(1.0, "about right"), (0.3, "overconfident"), (6.0, "too cautious")]
)
def test_the_verdict_follows_the_error_bars(survey, scale, said):
    for seed in range(3):
        found = bs.cross_validate(model(scale), survey(400, seed), "z", folds="loo")
        assert said in found.verdict
        assert said in found._repr_html_()


def test_uneven_error_bars_are_pointed_out(survey):
    table = pd.concat([survey(500, seed).assign(x=lambda t, s=seed: t.x + s) for seed in range(12)])
    table["z"] *= 0.3 + 1.1 * (table.x > 6)
    assert "do not suit every part" in bs.cross_validate(model(1), table, "z", folds="loo").verdict


def test_the_report_of_an_overconfident_fit_says_so_and_keeps_names_as_text(survey, tmp_path):
    name = '<script src="x">$_$</script>'
    table = survey(300).rename(columns={"z": name})
    table.loc[41, name] += 9
    table.loc[7, name] = None
    fit = model(0.3).fit(table, name)
    page = Page(fit.report(tmp_path / "report.html"))
    assert "The model is overconfident" in page.text
    assert name in page.text
    assert "script" not in page.tags
    assert len(page.links) == page.tags.count("figure") == 7
    assert all(link.startswith("data:image/png") for link in page.links)
    assert "sds apart|41|" in page.text
    assert "Left out 1 of 300 rows" in page.text
    assert "outside the observed" not in page.text
    with pytest.raises(bs.DataError, match="overwrite"):
        fit.report(tmp_path / "report.html")
    with pytest.raises(bs.DataError, match=r"end in \.html"):
        fit.report(tmp_path / "report.pdf")


def test_the_report_tells_what_the_folds_warned_of_and_could_not_test(survey, tmp_path):
    table = survey(60).assign(sensor=["buoy"] * 3 + ["ship"] * 57)
    table["y"] = table["x"] + table["y"] / 5  # A band, across which the values climb steeply.
    table["z"] += 50 * (table["y"] - table["x"])
    sloping = replace(model(1), trend="linear")
    with pytest.warns(bs.DataWarning, match="were not held out"):
        found = bs.cross_validate(sloping, table, "z", sensor="sensor", folds=2, refit=False)
    text = Page(found.report(tmp_path / "report.html")).text
    assert "were not held out" in text
    assert "of the map is outside the observed" in text


def test_the_command_takes_data_or_a_saved_fit(survey, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    table = survey(200)
    table.to_csv("<i>.csv", index=False)
    said = run("validate '<i>.csv' --value z --nu 0.5 --neighbors 8 --folds 2 --by blocks --refit")
    page = Page(tmp_path / "report.html")
    assert "From <i>.csv." in page.text
    assert "i" not in page.tags
    assert "2 folds of spatial blocks, with the covariance estimated afresh" in said
    assert "overconfident" not in page.text

    fit = bs.FGP(0.1, basis=None, field=bs.CAR(0.4, 0.24), nugget=0.05).fit(table, "z")
    fit.save("fit.zarr")
    assert repr(bs.cross_validate(fit, folds="loo")) in run(
        "validate fit.zarr --folds loo -o f.html"
    )
    assert "Leave --nu out" in run("validate fit.zarr --nu 1 -o g.html", 2)
    assert "--overwrite" in run("validate fit.zarr", 2)
    assert "Leave --refit out" in run("validate fit.zarr --folds loo --refit -o g.html", 2)
    assert {path.name for path in tmp_path.iterdir()} == {
        "<i>.csv",
        "report.html",
        "fit.zarr",
        "f.html",
    }
