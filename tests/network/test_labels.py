import jax
import numpy as np
import pytest

from ldfjax import InputError
from ldfjax.network.labels import locate
from tests.six_buses import six_buses

NAMED = six_buses(bus_names=["grid", "Old  Mill", "2", "x", "x", "Süd"], gen_ids=[1, 7, 7])


@pytest.mark.parametrize(
    ("field", "label", "position"),
    [
        ("p_demand", 5, 4),
        ("p_demand", " 5", 4),
        ("p_demand", "Old Mill", 1),
        ("p_demand", "2", 1),  # a label wins over another bus's name
        ("p_demand", "Su\u0308d", 5),
        ("flow_limit", "4-5", 3),
        ("flow_limit", "5-4", 3),
        ("p_max", "bus 6", 2),
        ("p_max", "7#2", 2),
    ],
)
def test_things_answer_to_their_labels_and_aliases(field, label, position):
    assert locate(NAMED.layout, field, label) == position


@pytest.mark.parametrize(
    ("field", "label", "message"),
    [
        ("p_demand", 9, "no bus '9'. It has 1, 2"),
        ("p_demand", "Old Mil", "Did you mean 'Old Mill'"),
        ("p_demand", "x", "x#1 and x#2"),
        ("p_max", 6, r"no generator '6'. It has 1 \(bus 1\), 7 \(bus 3\)"),
        ("p_max", 7, "7#1 and 7#2"),
        ("p_max", "7#3", "no generator"),
        ("base_mva", 1, "takes no label"),
    ],
)
def test_a_label_that_names_none_or_several_is_refused(field, label, message):
    with pytest.raises(InputError, match=message):
        locate(NAMED.layout, field, label)


def test_lines_and_generators_answer_to_their_names():
    layout = six_buses(branch_names=["", "", "cable", "", ""], gen_names=["", "", "PV 3"]).layout
    assert (locate(layout, "flow_limit", "cable"), locate(layout, "p_max", "PV 3")) == (2, 2)


def test_edit_changes_only_what_it_names():
    edited = six_buses().edit(flow_limit={"2-3": [1, 2], "4-5": 0.7}, v_min=0.9)
    expected = [[4, 1, np.inf, 0.7, np.inf], [4, 2, np.inf, 0.7, np.inf]]
    np.testing.assert_array_equal(edited.flow_limit, expected)
    np.testing.assert_array_equal(edited.v_min, [0.9] * 6)


def test_edit_can_be_differentiated():
    def weighted(demand):
        return six_buses().edit(p_demand={5: demand}).p_demand @ np.arange(6.0)

    assert jax.jit(jax.grad(weighted))(0.3) == 4


def test_edit_checks_the_result():
    with pytest.raises(InputError, match="Line 4-5 has flow_limit = -1"):
        six_buses().edit(flow_limit={"4-5": -1})
