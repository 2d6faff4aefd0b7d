"""Correct tables, as their authors made them, draw neither a warning nor a refusal."""

from functools import partial

import pytest

import popzoo as pz

pytestmark = pytest.mark.filterwarnings("error")

MODELS = {
    "counts/graywhales.csv": pz.PVA,
    "counts/grizzly.csv": pz.PVA,
    "counts/isle_royale.csv": partial(pz.PVA, count="moose"),
    "counts/lynx.csv": pz.PVA,
    "counts/penguin_colonies.csv": partial(pz.PVA, site=True),
    "counts/skate_surveys.csv": partial(pz.PVA, index="survey", cv="cv"),
    "spatial/aleutian_perch.csv": partial(
        pz.Monitoring, x="lon", y="lat", response="density", family="tweedie"
    ),
    "spatial/crested_tit.csv": pz.Monitoring,
    "spatial/french_forest_trees.csv": partial(pz.Monitoring, response="beech"),
    "spatial/pacific_cod.csv": partial(pz.Monitoring, response="density", family="tweedie"),
    "spatial/pacific_wren.csv": pz.Monitoring,
    "spatial/robins.csv": partial(pz.Monitoring, x="lon", y="lat", effort="hours"),
    "spatial/skylark.csv": pz.Monitoring,
    "spatial/yelloweye.csv": partial(pz.Monitoring, effort="hooks"),
    "occupancy/bullfrog.csv": partial(pz.Occupancy, detection="~ effort + method"),
    "occupancy/carnivores.csv": partial(pz.Occupancy, species="species"),
    "occupancy/crossbill.csv": partial(pz.DynamicOccupancy, detection="~ date"),
    "occupancy/forest_birds.csv": partial(pz.Occupancy, species="species"),
    "occupancy/mallard.csv": partial(pz.NMixture, abundance="~ elev", detection="~ ivel"),
    "occupancy/ovenbird.csv": partial(pz.Occupancy, detection="~ day + tod"),
    "occupancy/pfer.csv": partial(pz.Occupancy, detection="~ minutes + temperature"),
    "occupancy/red_eyed_vireo.csv": partial(pz.DynamicOccupancy, season="year"),
    "occupancy/salamander.inp": pz.Occupancy,
    "occupancy/skinks.csv": partial(pz.DynamicOccupancy, occupancy="~ habitat"),
    "occupancy/spotted_owl_states.csv": pz.MultiStateOccupancy,
    "occupancy/weta.pao": pz.Occupancy,
    "occupancy/woodthrush.csv": pz.RoyleNichols,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_real_table_is_taken_whole(name, shared):
    table = pz.read(shared(f"data/{name}"))
    assert len(MODELS[name](table).data) == len(table)


def test_an_archive_of_series(shared):
    for _, rows in pz.read(shared("data/counts/many_series.csv")).groupby("series"):
        assert len(pz.PVA(rows, growth="flexible").data) == len(rows)
