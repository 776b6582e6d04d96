"""Cards for a notebook. Whatever they are given stays text."""

import pytest

from bigspatial.markup import card, note_box, paragraph, prose, table_of

NAME = '<x-y a="b">{{ 7 * 7 }} &amp;'
ESCAPED = "&lt;x-y a=&#34;b&#34;&gt;{{ 7 * 7 }} &amp;amp;"


def test_every_piece_escapes_its_text_once():
    parts = table_of([NAME], [[NAME]]), paragraph([NAME, NAME]), prose(NAME), note_box(NAME)
    shown = card(NAME, [NAME], *parts)
    assert shown.count(ESCAPED) == 8
    assert "<x-y" not in shown


def test_a_plain_string_in_a_card_is_text():
    assert ESCAPED in card("", [], NAME)


def test_a_user_can_add_html_to_a_card():
    assert ("<hr>" + card("", [])).startswith("<hr><div")


@pytest.mark.parametrize(("count", "folded"), [(25, False), (1200, True)])
def test_a_long_table_is_folded_away(count, folded):
    shown = table_of([], [["a"]] * count)
    assert shown.startswith("<details><summary>1,200 rows</summary>") == folded
    assert shown.count("<tr>") == count
