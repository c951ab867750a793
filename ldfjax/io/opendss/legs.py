"""Loads, generators and solar plants as legs, with the curves by which they follow voltage."""

from collections import Counter, defaultdict
from math import inf, isclose, sqrt
from typing import Any

from ldfjax.errors import InputError
from ldfjax.io.opendss.engine import Record, numbers
from ldfjax.io.opendss.nodes import PLANTS, Nodes
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.three_phase.wiring import GROUND

SOURCE = "source"
# The shares of constant impedance, current and power, and the exponent of the last
_POWER, _IMPEDANCE, _CURRENT = (0, 0, 1, 0), (1, 0, 0, 0), (0, 1, 0, 0)
_PLANT_MODELS = {"1": _POWER, "2": _IMPEDANCE}
_SOURCE_OFFER = dict(gen_cost=1, p_min=-inf, p_max=inf, q_min=-inf, q_max=inf, s_max=inf, q_per_p=0)


class Legs:
    """The rows of a wiring's tables, and the feeder's numbers, for loads and generators."""

    def __init__(self, circuit: Record, nodes: Nodes, unmodelled: Unmodelled) -> None:
        self.rows: dict[str, list[Any]] = defaultdict(list)
        self.curves: dict[tuple[float, ...], int] = {}
        self.thirds: list[str] = []  # the plants that OpenDSS treats oddly
        self._nodes, self._unmodelled = nodes, unmodelled

        self.loads = {x["name"]: x for x in circuit["load"] if self._is_live(x)}
        self.numbers: dict[str, list[float]] = {"p_demand": [], "q_demand": []}
        for owner, record in enumerate(self.loads.values()):
            self._connect("load_legs", owner, record, self._load_curve(record))
            scale = float(circuit["loadmult"]) if record["status"] == "variable" else 1.0
            self.numbers["p_demand"].append(scale * float(record["kw"]) / 1e3)
            self.numbers["q_demand"].append(scale * float(record["kvar"]) / 1e3)

        plants = [(kind, x) for kind in PLANTS for x in circuit[kind] if self._is_live(x)]
        uses = Counter([SOURCE, *(record["name"] for _, record in plants)])
        self.plants: dict[str, Record] = {}
        offers = [_SOURCE_OFFER]
        for owner, (kind, record) in enumerate(plants, 1):
            name = record["name"]
            self.plants[name if uses[name] == 1 else f"{kind}.{name}"] = record
            self._connect("gen_legs", owner, record, self._plant_curve(f"{kind}.{name}", record))
            offers.append(_offer(record, float(circuit["genmult"])))
        self.numbers |= {name: [offer[name] for offer in offers] for name in _SOURCE_OFFER}

    def _is_live(self, record: Record) -> bool:
        is_open = len(record["open"]) >= record["phases"]
        if record["open"] and not is_open:
            what = "loads or generators with only some phases open"
            self._unmodelled.add("open_phase", what, record["name"])
        is_fed = self._nodes.of(record).max() != GROUND
        if not (is_fed or is_open):
            what = "loads or generators that no closed path feeds"
            self._unmodelled.add("unfed", what, record["name"])
        return is_fed and not is_open

    def _connect(self, table: str, owner: int, record: Record, curve: tuple[float, ...]) -> None:
        (nodes,), phases = self._nodes.of(record).tolist(), record["phases"]
        is_delta = record["conn"] != "wye"
        kv = float(record["kv"]) / (sqrt(3) if phases in (2, 3) and not is_delta else 1)
        if not kv > 0:
            raise InputError(f"The load or generator {record['name']} has kV = {record['kv']}.")
        row = self.curves.setdefault(curve, len(self.curves))
        for phase in range(phases):
            end = nodes[(phase + 1) % len(nodes)] if is_delta else nodes[-1]
            self.rows[table].append((owner, nodes[phase], end, kv, row))

    def _load_curve(self, record: Record) -> tuple[float, ...]:
        cutoff, shares = 0.0, tuple[float, ...](_POWER * 2)
        match record["model"]:
            case "1":
                pass
            case "2":
                shares = _IMPEDANCE * 2
            case "3":
                shares = *_POWER, 0, 0, 1, 2
            case "4":
                shares = 0, 0, 1, float(record["cvrwatts"]), 0, 0, 1, float(record["cvrvars"])
            case "5":
                shares = _CURRENT * 2
            case "8":
                *zip_shares, cutoff = numbers(record["zipv"])
                if not any(zip_shares):
                    raise InputError(f"load.{record['name']} is of model 8, but has no ZIPV.")
                shares = *zip_shares[:3], 0, *zip_shares[3:], 0
            case model:
                what = f"loads of model {model}, which would be taken as constant power"
                self._unmodelled.add("load_model", what, f"load.{record['name']}")
        return *shares, *(float(record[key]) for key in ("vlowpu", "vminpu", "vmaxpu")), cutoff, 1

    def _plant_curve(self, label: str, record: Record) -> tuple[float, ...]:
        oddities = {
            f"of model {record['model']}": record["model"] not in _PLANT_MODELS,
            "that balance their currents": record["balanced"] == "yes" and record["phases"] > 1,
            "that limit their currents": record.get("limitcurrent") == "yes",
            "that form the grid": record.get("controlmode") == "gfm",
            "that wait for a dispatch signal": float(record.get("dispvalue", 0)) > 0
            and record["dispmode"] != "default",
        }
        for oddity in (oddity for oddity, is_so in oddities.items() if is_so):
            what = f"generators {oddity}, which would be taken as constant power"
            self._unmodelled.add("generator_model", what, label)
        # OpenDSS takes a delta's admittance for a third of a wye's, also where that is not so.
        share = 1 / 3 if record["phases"] == 1 and record["conn"] != "wye" else 1
        if share < 1:
            self.thirds.append(label)
        z, *others = _PLANT_MODELS.get(record["model"], _POWER)
        shares = (z * share, *others) * 2
        return *shares, 0, float(record["vminpu"]), float(record["vmaxpu"]), 0, share


def _offer(record: Record, multiplier: float) -> dict[str, float]:
    """What the script sets is the most that a plant gives, at its power factor or fixed kvar."""
    if "output" in record:
        (p, q), ((p1, q1), (p2, q2)) = record["output"], record["trials"]
        is_tied = p1 and isclose(q1 * p2, q2 * p1, rel_tol=1e-9)
        ratio, rating = q1 / p1 if is_tied else 0.0, float(record["kva"]) / 1e3
    else:
        scale = multiplier if record["status"] == "variable" else 1.0
        p, q = scale * float(record["kw"]), scale * float(record["kvar"])
        ratio, rating = q / p if p else 0.0, inf
    free = 0.0 if isclose(q, ratio * p) else (q - ratio * p) / 1e3
    limits = dict(p_min=min(p, 0) / 1e3, p_max=p / 1e3, q_min=free, q_max=free, s_max=rating)
    return dict(gen_cost=0.0, q_per_p=ratio, **limits)
