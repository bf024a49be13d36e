"""A neighbour's labels, by number and by destination."""

from copy import copy

import pytest
from msgspec.structs import replace

from bestqosd.protocol.labels.offers.label_table import LabelTable
from bestqosd.protocol.wire.messages import CEILING, Advert, Revision, briefest


def advert(label, path, delay_us=1):
    *before, destination = path.split()
    via = "".join(f"{name}\t" for name in before)
    return Advert(label, destination, via, delay_us, 1, 1, 0, 0, b"", 0, 1, 1500, False)


def filled(*adverts):
    table = LabelTable()
    for one in adverts:
        table.put(one)
    return table


def test_an_advert_replaces_what_was_said_of_its_label():
    table = filled(advert(16, "b d"), advert(17, "b c d"), advert(16, "b d", 9))
    assert list(table.towards("d")) == [advert(16, "b d", 9), advert(17, "b c d")]


def test_a_label_that_is_given_another_destination_leaves_the_old_one():
    table = filled(advert(16, "b d"), advert(16, "b e"))
    assert (list(table.towards("d")), list(table.towards("e")), len(table)) == ([], [advert(16, "b e")], 1)


def test_discarding_an_unknown_label_leaves_the_others():
    table = filled(advert(16, "b d"), advert(17, "b e"))
    table.discard(99)
    table.discard(16)
    assert (table.labels(), list(table.towards("d"))) == ([17], [])


@pytest.mark.parametrize("field", Advert.__struct_fields__[1:])
def test_the_briefest_form_of_any_change_gives_the_new_advert(field):
    old = advert(16, "b d")
    new = replace(
        old, **{field: getattr(Advert(16, "e", "b\tc\t", 9, 9, 9, 9, 9, b"U", 2, 9, 9000, True), field)}
    )
    table, brief = filled(copy(old)), briefest(old, new)
    assert isinstance(brief, Revision) == (field in Revision.__struct_fields__)
    (table.revise if isinstance(brief, Revision) else table.put)(brief)
    assert list(table.towards(new.destination)) == [new]


def test_a_label_that_crosses_the_ceiling_either_way_is_advertised_whole():
    low, high = advert(16, "b d", CEILING - 1), advert(16, "b d", CEILING)
    assert (briefest(low, high), briefest(high, low)) == (high, low)


def test_a_revision_of_an_unknown_label_adds_nothing():
    table = filled(advert(16, "b d"))
    assert table.revise(briefest(advert(17, "b d"), advert(17, "b d", 9))) is None
    assert list(table.towards("d")) == [advert(16, "b d")]


def test_a_path_visits_whole_names_only():
    one = replace(advert(16, "r12"), via="New York\tr11\t")
    assert one.path == ("New York", "r11", "r12") and advert(16, "r12").path == ("r12",)
    names = ("New", "York", "New York", "r1", "11", "r11", "r12", "2")
    assert tuple(filter(one.visits, names)) == one.path
