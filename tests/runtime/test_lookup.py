import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpusvm.runtime.lookup import distinct, last_places

NUMBERS = st.lists(st.integers(0, 20) | st.integers(0, 2**40) | st.integers(0, 8).map(lambda k: k << 32), max_size=70)


@given(NUMBERS, NUMBERS)
def test_places_are_those_of_a_dictionary(keys, wanted):
    places = {key: place for place, key in enumerate(keys)}
    found = last_places(np.array(keys, np.int64), np.array(wanted, np.int64))
    assert found.tolist() == [places.get(key, -1) for key in wanted]


@given(NUMBERS)
def test_distinct_numbers_rebuild_the_whole(numbers):
    rows = np.array(numbers, np.int64)
    places, inverse = distinct(rows)
    assert len(places) == len(set(numbers)) and rows[places][inverse].tolist() == numbers
