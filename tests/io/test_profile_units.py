"""A unit counts wherever the file states it, and a summary is no scenario."""

import pytest
from pytest import approx

from ldfjax import InputError, InputWarning
from tests.io.profile_files import kilowatts, prices, quietly, read

QUARTERS = "08:00,{0}\n08:15,{0}\n"


@pytest.mark.parametrize(
    ("top", "cell"),
    [
        ("time,Load [kW]", 8),
        ("time,Load (W) - meter 7", 8000),
        ("time,Load in kilowatts", 8),
        ("time,load_kw", 8),
        ("time,Load（ｋＷ）", 8),
        ("time,Load [K Wh]", 2),
        ("time,Load [kW]\n-,-", 8),
        ("time,LoadKW", 8),
        ("time,Load (kWh)", 2),
        ("time,LoadkWh", 2),
        ("time,Load [Wh]", 2000),
        ("time,Load [MWh]", 0.002),
        ("time,Load [kWh/h]", 8),
        ("time,Load [kWh/15min]", 2),
        ("time,Load (actual)", 0.008),
        ("time,Load\n,kW", 8),
        ("time,Load\nhh:mm,[kWh]", 2),
        (",kW\ntime,Load", 8),
        ("Consumption in kWh\ntime,Load", 2),
        ("# Unit: W\ntime,Load", 8000),
        ("Tariff in EUR/kWh, demand in kW\ntime,Load", 8),
        ("Demand in MW\ntime,Load [kW]", 8),
        ("time,Load", "8 kW"),
        ("kWh per 15 minutes\ntime,Load", 2),
        ("Нагрузка, кВт\ntime,Load", 8),
        ("Verbrauch KW 23\ntime,Load", 0.008),
        ("time,Load\n,kilowatts", 8),
        ("time,Load,Status", "0.008,W"),
        ("time,Load,Read type", "8,Active import (kW)"),
        ("time,Load,q_unit,p_unit", "8,kvar,kW"),
        ("time,Load,UOM", "2,kWh"),
        ("time,Load,Måleenhed", "2,KWH"),
    ],
)
def test_a_power_or_an_energy_counts_wherever_it_is_stated(tmp_path, top, cell):
    with quietly():
        scenarios = read(tmp_path, f"{top}\n{QUARTERS.format(cell)}", columns=["#2=p_demand:5"])
    assert kilowatts(scenarios) == approx([8, 8])


@pytest.mark.parametrize(
    ("top", "cell"),
    [
        ("time,Price [EUR/MWh]", 80),
        ("time,Price (NOK)", 80),
        ("time,Price", "$80"),
        ("time,Price [€/kWh]", 0.08),
        ("time,Price per kWh", 0.08),
        ("time,price_eur_kwh", 0.08),
        ("time,SEK_per_kWh", 0.08),
        ("time,Price [ct/kWh]", 8),
        ("time,price_ct_kwh", 8),
        ("time,Unit rate (p/kWh)", 8),
        ("time,Pris (øre/kWh)", 8),
        ("time,Price\n,c/kWh", 8),
        ("Prices in cents per kilowatt-hour\ntime,Price", 8),
        ("Euro je Kilowattstunde\ntime,Price", 0.08),
        ("time,Price,State", "80,CT"),
        ("Per kWh\ntime,Price (EUR)", 0.08),
        ("time,Price,unit", "8,ct/kWh"),
    ],
)
def test_a_price_s_unit_counts_wherever_it_is_stated(tmp_path, top, cell):
    with quietly():
        scenarios = read(tmp_path, f"{top}\n{QUARTERS.format(cell)}", columns=["#2=gen_cost:1"])
    assert prices(scenarios) == approx([80, 80])


def test_each_quantity_takes_the_units_beside_it(tmp_path):
    text = "p_demand:5,unit,gen_cost:1,unit,p_demand:6 [W]\n8,kW,8,ct/kWh,9\n1,MW,70,€/MWh,9\n"
    scenarios = read(tmp_path, text)
    assert kilowatts(scenarios) + prices(scenarios) == approx([8, 1000, 80, 70])
    assert kilowatts(scenarios, 6) == approx([0.009, 0.009])


def test_the_user_s_unit_wins(tmp_path):
    scenarios = read(tmp_path, "Load [kWh]\n8\n", columns={"Load": "p_demand:5 [kW]"})
    assert kilowatts(scenarios) == approx([8])


def test_energy_is_spread_over_each_row_s_own_period(tmp_path):
    uneven = "time,p_demand:5 [kWh]\n08:00-08:30,1\n08:30-10:30,1\n"
    assert kilowatts(read(tmp_path, uneven)) == approx([2, 0.5])
    assert kilowatts(read(tmp_path, "p_demand:5 [kWh]\n1\n", hours=0.25)) == approx([4])
    assert kilowatts(read(tmp_path, "duration [min],p_demand:5 [kWh]\n5,1\n")) == approx([12])
    gap = "".join(f"{hour}:00,1\n" for hour in range(20) if hour not in (7, 8))
    assert kilowatts(read(tmp_path, f"time,p_demand:5 [kWh]\n{gap}")) == approx([1] * 18)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p_demand:5 [kWh]\n1\n", "needs the length of its period.*--hours"),
        ("Load [TWh]\n1\n", "cannot be in 'TWh'"),
        ("Load [J](Hourly)\n1\n", "cannot be in '[Jj]'"),
        ("Load [A]\n1\n", "cannot be in 'A'"),
        ("Load (1000 kWh)\n1\n", "a multiple of a unit"),
        ("Load (W/m2)\n1\n", "cannot be in 'W/m2'"),
        ("All in % of peak\nLoad\n35\n", "speaks of another unit"),
        ("In kW or MW\nLoad\n1\n", "several units"),
        ("A plant of 500 kW\nLoad\n1\n", "speaks of another unit"),
        ("Demand in kW\np_demand:5,p_max:solar\n1,1\n", "may not be about this column"),
        ("Load [MW],unit\n1,kW\n", "the unit 'kW' disagree"),
        ("Load,unit\n1,kW\n1,therms\n", "line 3.*cannot be in 'therms'.*--where"),
        ("Load,unit\n1,kW\n1,\n", "line 3.*cannot be in ''"),
        ("p_demand:5,q_demand:5,unit\n1,1,kW\n", "q_demand cannot be in 'kW'"),
        ("Prices in kEUR/MWh\ngen_cost:1\n8\n", "a multiple of a unit"),
        ("Prices in EUR/GJ\ngen_cost:1\n8\n", "speaks of another unit"),
        ("Load [hp]\n1\n", "cannot be in 'hp'"),
        ("In kWh per day\np_demand:5\n8\n", "speaks of another unit"),
        ("Current (A)\np_demand:5\n8\n", "speaks of another unit"),
        ("p_demand:5 [MW]\nkW\n8\n", "given both as .MW. and as kW"),
        ("gen_cost:1 [cents]\n8\n", "cannot be in 'cents'"),
        ("All prices in pence\ngen_cost:1 [per kWh]\n8\n", "speaks of cents"),
        ("p_demand:5,unit\n180,\n", "it has no unit"),
    ],
)
def test_a_doubtful_unit_is_refused(tmp_path, text, message):
    columns = ["#1=p_demand:5"] if "Load" in text else None
    with pytest.raises(InputError, match=message), quietly():
        read(tmp_path, text, columns=columns)


def test_negative_and_full_width_numbers_are_read(tmp_path):
    assert prices(read(tmp_path, "gen_cost:1\n(4.5)\n4.5-\n４１．５\n")) == [-4.5, -4.5, 41.5]


def test_the_decimal_mark_can_be_given(tmp_path):
    text = "time;p_demand:5 [W]\n08:00;45.123\n"
    assert kilowatts(read(tmp_path, text, decimal=",")) == approx([45.123])
    assert kilowatts(read(tmp_path, text, decimal=".")) == approx([0.045123])


@pytest.mark.parametrize(
    "rows",
    [
        "Yhteensä,340\n08:00,100\n09:00,110\n10:00,130",
        "08:00,100\n09:00,110\n小計,210\n10:00,130\n小計,130",
        "08:00,100\n09:00,110\n10:00,130\nØ,113.3\nSpitze,130",
        "08:00,100\n09:00,110\n10:00,130\nTotal,-",
        "1,100\n2,110\n3,130\nRazem,340",
        "2026-06-01 08:00,100\n2026-06-01 09:00,110\n2026-06-01 10:00,130\n2026-06-01,340",
        "winter,100\nSumme:,340\nspring,110\nsummer,130",
        "winter,100\nspring,110\nsummer,130\n,340",
    ],
)
def test_a_row_that_lacks_the_others_time_number_or_label_is_left_out(tmp_path, rows):
    with pytest.warns(InputWarning, match="a summary of other rows"):
        assert kilowatts(read(tmp_path, f"time,p_demand:5 [kW]\n{rows}\n")) == approx(
            [100, 110, 130]
        )


def test_a_total_of_the_numbers_of_periods_leaves_their_length_alone(tmp_path):
    text = "date,period,p_demand:5 [kWh]\n2026-06-01,47,1\n2026-06-01,48,2\nTotal,95,3\n"
    with pytest.warns(InputWarning, match="a summary"):
        assert kilowatts(read(tmp_path, text)) == approx([2, 4])


def test_a_long_table_s_summary_is_left_out(tmp_path):
    text = "time,bus,p_demand [kW]\n08:00,5,100\n08:00,6,110\nSumma,,210\n"
    with pytest.warns(InputWarning, match="line 4 'Summa'"):
        assert read(tmp_path, text).labels == ("08:00",)


@pytest.mark.parametrize(
    "rows",
    [
        "08:00,100\n09:00,110\n10:00,210",
        "low,50\nmiddle,100\nhigh,150",
        "min,50\nmean,100\nmax,150",
        "a,10\nb,20\nc,30",
        "base,10\n1,20\n2,30",
        "1,100\n2,110\n3,210",
        "0,100\n0.5,110\n1,120",
        "Jan,100\nFeb,110\nMar,210",
        "Market 1,100\nMarket 2,110\nJunction,120",
    ],
)
def test_rows_that_add_up_by_chance_are_scenarios(tmp_path, rows):
    assert len(read(tmp_path, f"time,p_demand:5 [kW]\n{rows}\n").labels) == 3


def test_a_row_with_no_stamp_above_others_is_no_summary(tmp_path):
    with pytest.raises(InputError, match="line 3: This row does not say"):
        read(tmp_path, "time,p_demand:5 [kW]\n08:00,100\n,110\n09:00,120\n")


def test_a_misspelt_time_is_no_summary(tmp_path):
    with pytest.raises(InputError, match="line 4: '10:61' is no time"):
        read(tmp_path, "time,p_demand:5 [kW]\n08:00,100\n09:00,110\n10:61,110\n")
