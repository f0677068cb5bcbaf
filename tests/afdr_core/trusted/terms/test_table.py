"""The tables in tests/deletions still match the source and these tests. `make test-deletions` applies them."""

import re

from tests.deletions import table


def test_every_text_is_in_the_source_exactly_once():
    terms = table.tested_terms() + table.untested_terms()
    assert [fault for term in terms if (fault := term.misplaced())] == []


def test_every_named_test_exists_exactly_once():
    source = "".join(path.read_text(encoding="utf-8") for path in table.TESTS)
    names = re.findall(r"^def (test_\w+)", source, re.M)
    assert {term.test for term in table.tested_terms() if names.count(term.test) != 1} == set()
