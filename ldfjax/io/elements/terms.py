"""The headings that tables of lines, buses, generators and batteries are known to have."""

from ldfjax.io.elements.headings import Term

_NODE = "(?:bus|node|busbar|nd)"
_NO = "(?:no|nr|num|number|id|i|j|index|idx|label|name)?"
_LOAD = "(?:load|demand|consumption)"
_AT_END = f"(?:at)?(?:(?:the)?(?:receiving|to)(?:end)?{_NODE}?)?"
_MAX, _MIN = "(?:max|maximum)", "(?:min|minimum)"
_STATUS = Term("state|inservice|active|closed|(?:br|branch|line|switch)(?:status|state)|enabled")
_COUNT = "(?:s|sl|sr|serial)?(?:no|nr)|id|index|idx"
# What tells where or what a thing is, or is the result of a power flow, changes no flow.
_REMARK = Term(
    "lat(?:itude)?|lon(?:g|gitude)?|[xy]coord(?:inate)?|easting|northing|area|zone|(?:build)?year"
    "|notes?|remarks?|comments?|v[ma]|ang(?:le|min|max)|rate[bc]"
)
_SHARE, _REAL, _REACTIVE = ("share", "pu"), ("MW", "pu"), ("MVAr", "pu")
_IMPEDANCE, _STORED, _SOC = ("ohm", "pu", "ohm/km"), ("MWh", *_SHARE), (*_SHARE, "MWh")

FEEDER = {
    "from": Term(
        f"(?:from|sending|send|source|start|upstream|parent|f|fr)(?:end)?{_NODE}?{_NO}"
        f"|{_NODE}(?:from|a)|fb|se|i"
    ),
    "to": Term(
        f"(?:to|receiving|receive|recv|target|destination|end|downstream|child|t)(?:end)?{_NODE}?"
        f"{_NO}|{_NODE}(?:to|b|j)|tb|re|j"
    ),
    "terminal": Term(f"{_NODE}[012]"),  # programs count a line's ends from 0 or from 1
    "name": Term("(?:bus|node|line|branch|gen|generator)name|description"),
    "bus": Term(f"(?:load|gen|generator)?{_NODE}{_NO}"),
    "number": Term(f"{_COUNT}|(?:branch|br|line|section|segment|gen|generator){_NO}"),
    "remark": _REMARK,
    "status": _STATUS,
    "type": Term(f"{_NODE}type"),
    "r": Term("(?:line|branch|series)?(?:resistance|res)r?|r(?:1|ij|line)|brr", _IMPEDANCE),
    "x": Term("(?:line|branch|series)?(?:reactance|reac)x?|x(?:1|ij|line)|brx", _IMPEDANCE),
    "b": Term("(?:line|shunt)?(?:susceptance|charging)b?|b1|brb", ("S", "pu", "S/km")),
    "tap": Term("(?:tap)?ratio", _SHARE, "pu"),
    "length": Term("(?:line|section)length|len|distance|l", ("km",)),
    "flow_limit": Term(
        f"(?:line|thermal|current)?(?:rating|limit|capacity)|ratea(?=.)|ampacity|imax|snom|{_MAX}"
        "(?:i|current|flow|linecapacity)",
        ("MVA", "kA", "pu"),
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
        f"s|sl|s{_LOAD}|apparent(?:power)?{_LOAD}?|{_LOAD}?(?=[km]va$)", ("MVA", "pu")
    ),
    "power_factor": Term("pf|cosphi|cosφ", _SHARE, "pu"),
    "capacitor": Term("qc|qcap|cap|(?:shunt)?capacitors?(?:bank)?", _REACTIVE),
    "v_min": Term(f"{_MIN}(?:v|vm|voltage)", _SHARE, "pu"),
    "v_max": Term(f"{_MAX}(?:v|vm|voltage)", _SHARE, "pu"),
    "v_slack": Term("vset|vg|vref", _SHARE, "pu"),
    "base_kv": Term(
        "(?:base|nominal|rated)(?:v|voltage)?(?=k?v$)|(?:base|nominal|rated)voltage|[vu](?:n|nom|base)"
        "|voltagelevel|(?=kv$)",
        ("kV",),
    ),
    "p_min": Term(f"pgmin|{_MIN}p", _REAL),
    "p_max": Term(f"pgmax|{_MAX}p", _REAL),
    "q_min": Term(f"qgmin|{_MIN}q", _REACTIVE),
    "q_max": Term(f"qgmax|{_MAX}q", _REACTIVE),
    "s_max": Term("inverter(?:rating|limit)?", ("MVA", "pu")),
    "energy": Term("e|(?:energy)?capacity(?=[km]wh$)", ("MWh",)),  # it marks batteries
    "gen_cost": Term("(?:marginal)?cost|price|offer", ("per MWh",), "/mwh"),
}

_ETA = "(?:efficiency|eff|eta|η)"
BATTERY = {
    "name": Term("id|ids|label|battery(?:name|id)?|storage(?:name|id)?"),
    "bus": Term(f"(?:storage|battery)?{_NODE}{_NO}"),
    "number": Term(_COUNT),
    "remark": _REMARK,
    "status": _STATUS,
    "power": Term(
        f"(?:rated|nominal|{_MAX})?(?:power|p)(?:rating|max|nom|capacity)?"
        "|(?:rating|capacity|size)?(?=[km]?w$)",
        ("MW",),
    ),
    "energy": Term(
        f"(?:rated|nominal|usable|{_MAX})?(?:energy|e)(?:rating|max|nom|capacity)?"
        "|(?:storage|battery|usable)?(?:capacity|size)|(?=[km]wh$)",
        ("MWh",),
    ),
    "duration": Term("hours|maxhours", ("h",), "h"),
    "charge_power": Term(f"{_MAX}?charg(?:e|ing)(?:power|rating|rate|limit)?", ("MW",)),
    "discharge_power": Term(f"{_MAX}?discharg(?:e|ing)(?:power|rating|rate|limit)?", ("MW",)),
    "s_max": Term("inverter(?:rating|limit)?", ("MVA",)),
    "efficiency": Term(f"(?:oneway)?{_ETA}", _SHARE, "pu"),
    "charge_efficiency": Term(f"charg(?:e|ing){_ETA}|{_ETA}(?:store|charge)", _SHARE, "pu"),
    "discharge_efficiency": Term(
        f"discharg(?:e|ing){_ETA}|{_ETA}dis(?:patch|charge)", _SHARE, "pu"
    ),
    "round_trip": Term("roundtrip(?:efficiency|eff)|rte", _SHARE, "pu"),
    "wear_cost": Term("wear|(?:degradation|cycle|cycling|marginal)cost", ("per MWh",), "/mwh"),
    "self_discharge": Term(
        "selfdischargerate|standingloss", ("per h", "per day", "per month"), "/h"
    ),
    # "State of charge", written out, is a share to some programs and an energy to others.
    "initial": Term(
        "(?:initial|start)(?:energy|charge)?|e0|einit|(?:initial)?stateofcharge(?:initial)?",
        _STORED,
    ),
    "initial_soc": Term("(?:initial|start|init)?soc(?:0|init|initial)?", _SOC, "pu"),
    "final": Term("(?:final|end)(?:energy|charge|stateofcharge)?", _STORED),
    "final_soc": Term("(?:final|end)soc|soc(?:final|end)", _SOC, "pu"),
    "final_max": Term("maxfinal", _STORED),
    "floor": Term(f"{_MIN}(?:energy|e|stateofcharge)|(?:energy|e)min|reserve", _STORED),
    "floor_soc": Term(f"{_MIN}soc|socmin", _SOC, "pu"),
    "ceiling": Term(f"{_MAX}stateofcharge", _STORED),
    "ceiling_soc": Term(f"{_MAX}soc|socmax", _SOC, "pu"),
}
