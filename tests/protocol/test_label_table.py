"""A neighbour's labels, by number and by destination."""

from bestqosd.protocol.label_table import LabelTable
from bestqosd.protocol.messages import Advert


def advert(label, path, delay_us=1):
    return Advert(label, tuple(path.split()), delay_us, 1, 1, 0, 0, b"", 0, 1, 1500, False)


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


def test_paths_share_their_names():
    one, other = filled(advert(16, "berlin prague"), advert(17, "berlin wien prague")).towards("prague")
    assert one.path[0] is other.path[0]
