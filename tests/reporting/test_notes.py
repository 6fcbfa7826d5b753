"""The notes under tables, and the renaming of labels."""

import pandas as pd

from varma.reporting import labelled


def test_a_note_is_text_and_not_markup():
    markup = labelled.html_with_note(pd.DataFrame([[1]]), "<b>R&D</b> in $")
    assert "<p>&lt;b&gt;R&amp;D&lt;/b&gt; in " in markup
    assert "$" not in markup


def test_a_series_renames_by_its_labels():
    assert labelled.renamed_labels("shock", "ab", pd.Series({"b": "y", "a": "x"})) == ["x", "y"]
