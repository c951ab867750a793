"""The headings that tables of lines, buses, generators and batteries are known to have."""

from ldfjax.io.elements import units
from ldfjax.io.elements.headings import Term

_NODE = "(?:bus|node|busbar|nd)"
_NO = "(?:no|nr|num|number|id|i|j|index|idx|label|name)?"
_LOAD = "(?:load|demand|consumption)"
_AT_END = f"(?:at)?(?:(?:the)?(?:receiving|to)(?:end)?{_NODE}?)?"
_MAX, _MIN = "(?:max|maximum)", "(?:min|minimum)"
_STATUS = Term("state|inservice|closed|(?:br|branch|line|switch)(?:status|state)|enabled")
_COUNT = "(?:s|sl|sr|serial)?(?:no|nr)|id|index|idx"

_REAL, _REACTIVE = units.REAL_POWER, units.REACTIVE_POWER

FEEDER = {
    "from": Term(
        f"(?:from|sending|send|source|start|upstream|parent|f|fr)(?:end)?{_NODE}?{_NO}"
        f"|{_NODE}(?:from|1|a)|fb|se|i"
    ),
    "to": Term(
        f"(?:to|receiving|receive|recv|target|destination|end|downstream|child|t)(?:end)?{_NODE}?"
        f"{_NO}|{_NODE}(?:to|2|b|j)|tb|re|j"
    ),
    "name": Term("(?:bus|node|line|branch|gen|generator)name|description"),
    "bus": Term(f"(?:load|gen|generator)?{_NODE}{_NO}"),
    "number": Term(f"{_COUNT}|(?:branch|br|line|section|segment|gen|generator){_NO}"),
    "status": _STATUS,
    "type": Term(f"{_NODE}type"),
    "r": Term("(?:line|branch|series)?(?:resistance|res)r?|r(?:1|ij|line)|brr", units.IMPEDANCE),
    "x": Term("(?:line|branch|series)?(?:reactance|reac)x?|x(?:1|ij|line)|brx", units.IMPEDANCE),
    "b": Term("(?:line|shunt)?(?:susceptance|charging)b?|b1|brb", units.ADMITTANCE),
    "length": Term("(?:line|section)length|len|distance|l", units.LENGTH),
    "flow_limit": Term(
        f"(?:line|thermal|current)?(?:rating|limit|capacity)|ratea(?=.)|ampacity|imax|{_MAX}"
        "(?:i|current|flow|linecapacity)",
        units.RATING,
    ),
    "p_demand": Term(
        f"(?:nominal|peak)?(?:p|pl|pd|p{_LOAD}|{_LOAD}p?|(?:real|active)(?:power)?{_LOAD}?p?l?)"
        f"{_AT_END}|(?=[km]w$)",
        _REAL,
    ),
    "q_demand": Term(
        f"(?:nominal|peak)?(?:q|ql|qd|q{_LOAD}|{_LOAD}q|reactive(?:power)?{_LOAD}?q?l?){_AT_END}"
        f"|{_LOAD}?(?=[km]var$)",
        _REACTIVE,
    ),
    "s_demand": Term(
        f"s|sl|s{_LOAD}|apparent(?:power)?{_LOAD}?|{_LOAD}?(?=[km]va$)", units.APPARENT_POWER
    ),
    "power_factor": Term("pf|cosphi|cosφ", units.SHARE, "pu"),
    "capacitor": Term("qc|qcap|cap|(?:shunt)?capacitors?(?:bank)?", _REACTIVE),
    "v_min": Term(f"{_MIN}(?:v|vm|voltage)", units.SHARE, "pu"),
    "v_max": Term(f"{_MAX}(?:v|vm|voltage)", units.SHARE, "pu"),
    "v_slack": Term("vset|vg|vref", units.SHARE, "pu"),
    "base_kv": Term(
        "(?:base|nominal|rated)(?:v|voltage)?(?=k?v$)|(?:base|nominal|rated)voltage|[vu](?:n|nom|base)"
        "|voltagelevel|(?=kv$)",
        units.LEVEL,
    ),
    "p_min": Term(f"pgmin|{_MIN}p", _REAL),
    "p_max": Term(f"pgmax|{_MAX}p", _REAL),
    "q_min": Term(f"qgmin|{_MIN}q", _REACTIVE),
    "q_max": Term(f"qgmax|{_MAX}q", _REACTIVE),
    "s_max": Term("inverter(?:rating|limit)?", units.APPARENT_POWER),
    "energy": Term("e|(?:energy)?capacity(?=[km]wh$)", units.ENERGY),  # it marks batteries
    "gen_cost": Term("(?:marginal)?cost|price|offer", units.PRICE, "/mwh"),
}

_SOC = "(?:soc|stateofcharge)"
BATTERY = {
    "name": Term("id|ids|label|battery(?:name|id)?|storage(?:name|id)?"),
    "bus": Term(f"(?:storage|battery)?{_NODE}{_NO}"),
    "number": Term(_COUNT),
    "status": _STATUS,
    "power": Term(
        f"(?:rated|nominal|{_MAX})?(?:power|p)(?:rating|max|nom|capacity)?"
        "|(?:rating|capacity|size)?(?=[km]?w$)",
        units.POWER,
    ),
    "energy": Term(
        f"(?:rated|nominal|usable|{_MAX})?(?:energy|e)(?:rating|max|nom|capacity)?"
        "|(?:storage|battery|usable)?(?:capacity|size)|(?=[km]wh$)",
        units.ENERGY,
    ),
    "duration": Term("hours|maxhours", units.HOURS, "h"),
    "charge_power": Term(f"{_MAX}?charg(?:e|ing)(?:power|rating|rate|limit)?", units.POWER),
    "discharge_power": Term(f"{_MAX}?discharg(?:e|ing)(?:power|rating|rate|limit)?", units.POWER),
    "efficiency": Term("(?:charg(?:e|ing)|oneway)?(?:efficiency|eff|eta|η)", units.SHARE, "pu"),
    "discharge_efficiency": Term("discharg(?:e|ing)(?:efficiency|eff)", units.SHARE, "pu"),
    "round_trip": Term("roundtrip(?:efficiency|eff)|rte", units.SHARE, "pu"),
    "wear_cost": Term("wear|(?:degradation|cycle|cycling)cost", units.PRICE, "/mwh"),
    "self_discharge": Term("selfdischargerate|standingloss", units.DECAY, "/h"),
    "initial": Term("(?:initial|start)(?:energy|charge)?|e0|einit", units.STORED),
    "initial_soc": Term(
        f"(?:initial|start|init)?{_SOC}(?:0|init|initial)?", units.STATE_OF_CHARGE, "pu"
    ),
    "final": Term("(?:final|end)(?:energy|charge)?", units.STORED),
    "final_soc": Term(f"(?:final|end){_SOC}|{_SOC}(?:final|end)", units.STATE_OF_CHARGE, "pu"),
    "final_max": Term("maxfinal", units.STORED),
    "floor": Term(f"{_MIN}(?:energy|e)|(?:energy|e)min|reserve", units.STORED),
    "floor_soc": Term(f"{_MIN}{_SOC}|{_SOC}min", units.STATE_OF_CHARGE, "pu"),
}
