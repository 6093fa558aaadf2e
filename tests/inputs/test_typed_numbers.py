"""Commas in a typed number are thousands only where they can be nothing else."""

import pytest

from sbios_engine import InputError
from sbios_engine.typed import plain_number, whole_number


@pytest.mark.parametrize(("text", "value"), [("1,000", 1000), (" 12,345,678", 12345678), ("10 000", 10000), ("7", 7)])
def test_a_count_may_have_its_thousands_marked(text, value):
    assert whole_number(text) == value


@pytest.mark.parametrize("text", ["1,5", "0,050", "1,00", "1,0000", "1.000", "1,000 000", "1,000.5", "many", ""])
def test_a_count_that_may_be_a_decimal_is_refused(text):
    with pytest.raises(InputError, match="whole number"):
        whole_number(text)


@pytest.mark.parametrize(("text", "value"), [("1,000.5", 1000.5), ("−1,000,000", -1e6), ("1.000", 1), ("1e-3", 0.001)])
def test_a_measure_is_read_where_it_is_clear(text, value):
    assert float(plain_number(text)) == value


@pytest.mark.parametrize(
    ("text", "advice"),
    [("0,05", "as in 0.05"), ("0,050", "as in 0.050"), ("1,5", "as in 1.5"), ("2,500", "2500 or 2.5")],
)
def test_a_measure_with_a_doubtful_comma_is_refused_with_the_remedy(text, advice):
    with pytest.raises(InputError, match=advice):
        plain_number(text)
