"""Seeded properties: every spelling of a case reads alike, and damage never ends in a crash."""

import io
import json
import random
import re
from functools import partial

import numpy as np
import pytest
import scipy.io

from ldfjax import InputError, load
from ldfjax.io import read_storage
from ldfjax.io.matlab import evaluate_file
from ldfjax.io.matpower import read_case
from tests.io.feeder_files import CASES, DATA, write

pytestmark = pytest.mark.filterwarnings("ignore::ldfjax.errors.InputWarning")

ROUNDS = 400
SNIPPETS = [
    *("0", "1", "-1", "2", "3", "4", "0.5", "1e308", "-1e308", "1e-320", "NaN", "Inf", "-Inf"),
    *(":'\"[](){},;.=%"),
    "end",
    *("...", "\n", " ", "", "[]", "mpc", "^", "*", "~", "'text'", "{1}", "1:9", "\n%{\n", "\0"),
]
JSON_VALUES = [None, True, 0, -1, 2, 0.5, 1e308, 1e-320, 10**400, float("nan"), float("inf")]
JSON_VALUES += ["", "hv", "b", "inf", [], {}, [[]], [1, 2], [[0, 1, None]], {"_object": "x"}]


def spell(rng, number, tidy):
    """One of the ways in which a person might type a number inside a matrix."""
    plain = [repr(number), f"{number:+.17e}", f"{number:.17E}", f"({number!r})"]
    computed = [f"{2 * number!r}/2", f"{number!r} * 1", f"{number!r} - 0", f"-[{-number!r}]'"]
    return rng.choice(plain[:3] if tidy else plain * 3 + computed)


def test_every_spelling_of_a_table_gives_its_numbers():
    for seed in range(ROUNDS):
        rng = random.Random(seed)
        rows, columns = rng.randint(1, 5), rng.randint(1, 8)
        table = np.random.default_rng(seed).normal(size=(rows, columns)).round(rng.randint(0, 9))
        text = "x = [" + rng.choice(["", "\n", " % a header; 1 2\n"])
        for first, *others in table.tolist():
            tidy = rng.random() < 0.7  # such rows take the fastest path
            gaps = [" ", "\t", "  "] + ([] if tidy else [", ", " , ", " ... and\n"])
            text += spell(rng, first, tidy)
            text += "".join(rng.choice(gaps) + spell(rng, number, tidy) for number in others)
            text += rng.choice([";", "\n", " ;\n\n", ",\n", "% it's ]\n", "\n%{\n9 9\n%}\n"])
        np.testing.assert_array_equal(evaluate_file(text + "];")["x"], table, text, strict=True)


def outcomes(tmp_path, name, mutate, rounds=ROUNDS, read=load):
    """Load damaged files, and return which of the two allowed ends they came to."""
    ends = set()
    for seed in range(rounds):
        try:
            read(write(tmp_path, mutate(random.Random(seed)), name))
            ends.add("feeder")
        except InputError:
            ends.add("refusal")
        except Exception as error:
            error.add_note(f"The seed was {seed}.")
            raise
    return ends


@pytest.mark.parametrize(
    "name", ["hand_typed.m", "ohms_and_kw.m", "parallel_lines.m", "piecewise_costs.m"]
)
def test_a_mutated_m_file_ends_in_a_feeder_or_an_input_error(tmp_path, name):
    original = re.findall(r"[\w.]+|\W", (CASES / name).read_text())

    def mutate(rng):
        words = list(original)
        for _ in range(rng.randint(1, 3)):
            words[rng.randrange(len(words))] = rng.choice(rng.choice([SNIPPETS, original]))
        return "".join(words)

    assert outcomes(tmp_path, name, mutate) == {"feeder", "refusal"}


@pytest.mark.parametrize("read", [load, read_storage])
def test_mutated_tables_end_in_a_result_or_an_input_error(tmp_path, read):
    tables = [
        (DATA / "tables" / f"{name}.csv").read_text() for name in ("lines", "buses", "batteries")
    ]
    tables += ["Base 1 MVA\nbus,p_max [pu],cost,status\n3,0.5,20,1\n"]
    original = re.findall(r"[\w.]+|\W", "".join(tables))
    words = [*SNIPPETS, "pu", "A", "ohm/km", "Total", "pf", "kVA", "soc", "unit", "length", "-"]

    def mutate(rng):
        cells = list(original)
        for _ in range(rng.randint(1, 3)):
            cells[rng.randrange(len(cells))] = rng.choice(rng.choice([words, original]))
        return "".join(cells)

    assert outcomes(tmp_path, "tables.csv", mutate, 150, read) == {"feeder", "refusal"}


@pytest.mark.parametrize("read", [load, read_storage])
def test_mutated_tables_of_powermodels_end_in_a_result_or_an_input_error(tmp_path, read):
    case, _, extra = (DATA / "published" / "extra_tables.m").read_text().partition("mpc.storage")
    extra = extra.replace("-0.2 0.2", "-0.5 0.5")  # a reactive range that is modelled
    original = re.findall(r"[\w.]+|\W", f"mpc.switch = [2 3 0 0 1 5 1]; mpc.storage{extra}")

    def mutate(rng):
        words = list(original)
        words[rng.randrange(len(words))] = rng.choice(SNIPPETS)
        return case + "".join(words)

    read = partial(read, ignore=["storage", "ndgen"])
    assert outcomes(tmp_path, "case.m", mutate, 100, read) == {"feeder", "refusal"}


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mutated_mat_file_ends_in_a_feeder_or_an_input_error(tmp_path, compressed):
    case = dict(read_case((CASES / "hand_typed.m").read_bytes()))
    case["bus_name"] = np.array(case["bus_name"], object)
    scipy.io.savemat(buffer := io.BytesIO(), {"mpc": case}, do_compression=compressed)

    def mutate(rng):
        data = bytearray(buffer.getvalue())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice([rng.randrange(20), rng.randrange(256)])
        return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)

    assert outcomes(tmp_path, "case.mat", mutate) == {"feeder", "refusal"}


def mutated(rng, node):
    """A copy of parsed JSON with one part, most often a leaf, replaced or removed."""
    if isinstance(node, str) and node.startswith("{"):  # pandapower keeps tables as JSON in JSON
        return json.dumps(mutated(rng, json.loads(node)))
    if not isinstance(node, dict | list) or not node or rng.random() < 0.03:
        return rng.choice(JSON_VALUES)
    keys = list(node) if isinstance(node, dict) else range(len(node))
    [key] = rng.choices(keys, [len(str(node[key])) for key in keys])
    node = node.copy()
    if rng.random() < 0.03:
        del node[key]
    else:
        node[key] = mutated(rng, node[key])
    return node


@pytest.mark.parametrize("name", ["feeder-v1.json", "pandapower-3.5.json"])
def test_a_mutated_json_file_ends_in_a_feeder_or_an_input_error(tmp_path, name):
    document = json.loads((DATA / name).read_bytes())
    ends = outcomes(tmp_path, name, lambda rng: json.dumps(mutated(rng, document)))
    assert ends == {"feeder", "refusal"}


def test_a_mutated_storage_table_or_option_of_a_net_ends_in_a_result_or_an_input_error(tmp_path):
    members = json.loads((DATA / "pandapower-3.5.json").read_bytes())["_object"]
    options = {"trafo_model": "pi", "switch_rx_ratio": 1.0, "tdpf": False}
    parts = {"storage": members["storage"], "user_pf_options": options}

    def mutate(rng):
        return json.dumps(members | {name: mutated(rng, part) for name, part in parts.items()})

    assert outcomes(tmp_path, "net.json", mutate, 100, read_storage) == {"feeder", "refusal"}
