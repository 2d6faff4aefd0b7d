import numpy as np
import pandas as pd
import pytest

import popzoo as pz
from popzoo.data.inventory import read_inventory
from tests.data.files import notes, zipped

PLOTS = """CAMPAGNE;IDP;DATEECO;XL;YL
2008;3;2008-02-01;700000;6600000
2007;1;2006-12-31;650000,5;6500000
2007;2;2007-06-01;660000;6510000
"""
FLORA = """CAMPAGNE;IDP;LB_NOM;CD_REF;ABOND
2007;1;Abies alba;11;3
2007;1;Ilex aquifolium;22;1
2007;2;Abies albanica;33;2
2007;2;Abies alba x cephalonica;44;2
2008;3;Abies alba subsp. alba;55;
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "plots.csv").write_text(PLOTS)
    (tmp_path / "flora.csv").write_text(FLORA)
    return tmp_path / "plots.csv", tmp_path / "flora.csv"


def test_a_plot_that_lists_other_plants_is_an_absence(files):
    expected = {
        "site": [1, 2, 3],
        "year": [2007, 2007, 2008],
        "x": [650.0005, 660, 700],
        "y": [6500.0, 6510, 6600],
        "presence": [1.0, 0, 1],
        "cover": [3, 0, np.nan],
        "day": [365.0, 152, 32],
    }
    pd.testing.assert_frame_equal(
        read_inventory(*files, species=" abies  ALBA"), pd.DataFrame(expected)
    )
    assert read_inventory(*files, species=22)["presence"].tolist() == [1, 0, 0]


def test_one_joined_table_gives_the_same(files):
    joined = pz.read(files[0]).merge(pz.read(files[1]))
    joined["DATEECO"] = joined["DATEECO"].dt.strftime("%d/%m/%Y")
    pd.testing.assert_frame_equal(
        read_inventory(joined, species="Abies alba"), read_inventory(*files, species="Abies alba")
    )


def test_a_plot_without_a_flora_survey_is_not_an_absence(files):
    files[0].write_text(PLOTS + "2012;1;;650000,5;6500000\n")
    table = read_inventory(*files, species="Abies alba")
    assert "1 of 4 plots list no plant" in notes(table)[0]
    assert table["presence"].isna().tolist() == [False, False, False, True]
    with pytest.raises(pz.DataError, match="needs CAMPAGNE"):
        read_inventory(files[0], pz.read(files[1]).drop(columns="CAMPAGNE"), species="Abies alba")


def test_a_survey_without_its_plot_is_counted(files):
    files[1].write_text(FLORA + "2008;9;Abies alba;11;1\n")
    table = read_inventory(*files, species="Abies alba")
    assert len(table) == 3 and "1 flora surveys" in notes(table)[0]


def test_a_flora_table_of_one_species_is_refused(files):
    holly = pz.read(files[1]).query("CD_REF == 22")
    with pytest.raises(pz.DataError, match="2 of 3 plots.*absences would be lost"):
        read_inventory(files[0], holly, species=22)
    assert read_inventory(files[0], holly, species=22, accept="rows")["presence"].count() == 1


def test_errors_name_the_way_out(files):
    plots, flora = map(pz.read, files)
    with pytest.raises(pz.DataError, match="Did you mean 'Ilex aquifolium'"):
        read_inventory(*files, species="Ilex aquifolia")
    with pytest.raises(pz.DataError, match="code in CD_REF"):
        read_inventory(plots, flora.drop(columns="LB_NOM"), species="Abies alba")
    with pytest.raises(pz.DataError, match="Lambert-93"):
        read_inventory(plots.assign(YL=46.5), flora, species=11)
    with pytest.raises(pz.DataError, match="two positions"):
        read_inventory(pd.concat([plots, plots.assign(XL=1)]), flora, species=11)
    with pytest.raises(pz.DataError, match="no plot in common"):
        read_inventory(plots.assign(IDP=[7, 8, 9]), flora, species=11)


PUBLISHED = {
    "PLACETTE.csv": "CAMPAGNE;IDP;XL;YL;VISITE\n"
    "2010;1;600000;6500000;1;\n2011;2;610000;6510000;1;\n2015;1;600000;6500000;2;\n",
    "FLORE.csv": "CAMPAGNE;IDP;CD_REF;ABOND;\n2010;1;11;2;\n2010;1;22;1;\n2011;2;22;4;\n",
    "ECOLOGIE.csv": "CAMPAGNE;IDP;DATEECO;\n2011;2;2011-02-01;\n2010;1;2010-01-05;\n",
}


@pytest.mark.filterwarnings("error")
def test_the_published_tables_as_files_a_folder_or_an_archive(tmp_path):
    published = {name: text.encode("utf-8-sig") for name, text in PUBLISHED.items()}
    for name, content in published.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "export.zip").write_bytes(zipped(published))
    plots, flora, ecology = (tmp_path / name for name in PUBLISHED)
    table = read_inventory(plots, flora, ecology=ecology, species=11)
    assert table[["site", "year", "presence", "day"]].to_numpy().tolist() == [
        [1, 2010, 1, 5],
        [2, 2011, 0, 32],
    ]
    for whole in (tmp_path, tmp_path / "export.zip"):
        pd.testing.assert_frame_equal(read_inventory(whole, species="11"), table)

    flora.write_text(PUBLISHED["FLORE.csv"] + "2015;1;11;1;\n")
    table = read_inventory(tmp_path, species=11)
    assert table["year"].tolist() == [2010, 2011, 2015]
    assert "1 flora surveys have no DATEECO" in notes(table)[0]


@pytest.mark.filterwarnings("error")
def test_a_spreadsheets_serial_number_is_no_date(files):
    with pytest.raises(pz.DataError, match="DATEECO is '?39600"):
        read_inventory(pz.read(files[0]).assign(DATEECO=39600), files[1], species=11)
