"""Units, currencies and coverage factors. The factors are those of NIST Special Publication 811."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from scipy.stats import norm

from snd_jax.errors import InputError, InputWarning
from snd_jax.readers import read_catalogue, read_catalogue_table, read_stream_table, read_streams

pytestmark = pytest.mark.filterwarnings("error")

POUND, GALLON, FOOT = 0.45359237, 3.785411784e-3, 0.3048


@pytest.mark.parametrize(
    ("unit", "target", "factor"),
    [
        ("kg/hr", "t/h", 1e-3),
        ("KG/SEC", "t/h", 3.6),
        ("kg h⁻¹", "t/h", 1e-3),
        ("MT/h", "kg/h", 1000),
        ("tonnes per day", "tph", 1 / 24),
        ("lb/h", "kg/h", POUND),
        ("klb/hr", "t/h", POUND),
        ("kpph", "lb/h", 1000),
        ("short ton/h", "lb/h", 2000),
        ("gpm", "m³/h", 60 * GALLON),
        ("bbl/day", "m3/d", 42 * GALLON),
        ("MGD", "cum/hr", 1e6 * GALLON / 24),
        ("ML/d", "m^3/d", 1000),
        ("mL/min", "l/h", 0.06),
        ("cfs", "L/s", 1000 * FOOT**3),
        ("AFD", "m3/d", 43560 * FOOT**3),
        ("lbmol/hr", "kmol/h", POUND),
        ("MMSCFD", "scfh", 1e6 / 24),
        ("kNm3/h", "Nm³/h", 1000),
        ("GJ/h", "MW", 1 / 3.6),
        ("kt/a", "t/yr", 1000),
    ],
)
@pytest.mark.parametrize(
    "table",
    [
        "name,from,to,flow\na,,u,3 {target}\nb,u,,2 {unit}",
        "name,from,to,flow,UoM\na,,u,3,{target}\nb,u,,2,{unit}",
        "name,from,to,Flow [{target}]\na,,u,3\nb,u,,2 {unit}",
    ],
)
def test_a_flow_is_converted_wherever_its_unit_stands(saved, table, unit, target, factor):
    rows = read_streams(saved(table.format(unit=unit, target=target)))
    assert [row["flow"] for row in rows] == pytest.approx([3, 2 * factor], rel=1e-12)


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("Flow (t/h),SD (kg/h)", "5,100", {"flow": 5, "sd": 0.1}),
        ("flow_t_h,sd in kg/hr", "5,100", {"flow": 5, "sd": 0.1}),
        ("Flow (t/h),Variance ((kg/h)²)", "5,1e4", {"flow": 5, "variance": 0.01}),
        ("Flow (t/h),Variance [kg^2/h^2]", "5,1e4", {"flow": 5, "variance": 0.01}),
        ("Flow (t/h),Accuracy", "5,100 kg/h", {"flow": 5, "sd": 0.1}),
        ("Flow,Unit,SD,Unit", "5,t/h,100,kg/h", {"flow": 5, "sd": 0.1}),
        ("Flow,Unit,SD,Unit", "5,t/h,2,%", {"flow": 5, "percent": 2}),
        ("Flow,Unit,SD", "5,Crude unit,2", {"flow": 5, "sd": 2}),
        ("Flow (t/h),Density,Unit", "5,900,kg/m3", {"flow": 5}),
        ("Flow (widgets/shift),SD (widgets/shift)", "5,1", {"flow": 5, "sd": 1}),
        ("Cost (k€),Installation cost (EUR)", "6,500", {"cost": 6, "installation_cost": 0.5}),
        ("Cost (USD),Installation ($)", "$6k,$500", {"cost": 6000, "installation_cost": 500}),
        ("Price (EUR)", '"6,000"', {"cost": 6000}),
        ("Price (EUR)", "6.125", {"cost": 6.125}),
        ("Flow (t/h dry),SD (+/- kg/h)", "5,100", {"flow": 5, "sd": 0.1}),
        ("Flow (t/h at 95 % load),SD (+/-)", "5,1", {"flow": 5, "sd": 1}),
        ("Flow,SD,K,Value", "5,1,1.4,$3", {"flow": 5, "sd": 1}),
        ("SD", "0", {"sd": 0}),
    ],
)
def test_the_figures_of_a_row_come_to_one_unit(saved, columns, cells, expected):
    assert read_streams(saved(f"name,from,to,{columns}\na,,u,{cells}")) == [
        {"name": "a", "to": "u"} | expected
    ]


def test_an_sd_with_no_unit_has_that_of_its_flow(saved):
    table = read_stream_table(
        saved("name,from,to,flow,unit,sd\na,,u,1,t/h,0.1\nb,u,,900,kg/h,20"), flow_unit="kg/hr"
    )
    assert [(row["flow"], row["sd"]) for row in table.rows] == [(1000, 100), (900, 20)]
    assert table.flow_unit == "kg/h"


@pytest.mark.parametrize(
    ("header", "currency"),
    [
        ("Cost (€)", "EUR"),
        ("Price $", "$"),
        ("cost_usd", "USD"),
        ("Cost [k€]", "kEUR"),
        ("Cost (£000)", "kGBP"),
        ("Cost (M$)", "M$"),
        ("Cost", None),
    ],
)
def test_the_currency_is_kept_with_its_multiple(saved, header, currency):
    table = read_catalogue_table(saved(f"name,{header},sd\nm,6,1"))
    assert (table.currency, table.rows[0]["cost"]) == (currency, 6)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("1 t/h", "1 m3/h", "row 3, column D (flow): this is in m3/h, but other figures are in t/h"),
        ("1 kg/h", "1 kmol/h", "kmol/h, but other figures are in kg/h"),
        ("1 m3/h", "1 Nm3/h", "Nm3/h, but other figures are in m3/h"),
        ("1 Sm3/h", "1 Nm3/h", "Nm3/h, but other figures are in Sm3/h"),
        ("1 t/h", "1 kt/a", "hours that the plant runs in a year"),
        ("1 t/h", "1 tons/hr", "a metric or a short ton"),
        ("1 t/h", "1 Mlb/h", "a thousand or a million pounds"),
        ("1 L/h", "1 ML/min", "millilitres or megalitres"),
        ("1 t/h", "1 sacks/h", "'sacks/h' is not a unit that can be converted"),
        ("1 t/h\nc,u,,1 kg/h", "1", "this has no unit, and other figures are in t/h, kg/h"),
        ("1 g/d", "1e308 t/s", "too large to convert"),
    ],
)
def test_units_that_no_factor_relates_are_refused(saved, first, second, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_streams(saved(f"name,from,to,flow\na,,u,{first}\nb,u,,{second}"))


def test_an_unknown_column_of_different_units_gets_a_warning(saved):
    path = saved("name,from,to,flow,Einheit\na,,u,1,t/h\nb,u,,1000,kg/h")
    with pytest.warns(InputWarning, match='unit = "Einheit"'):
        read_streams(path)
    assert [row["flow"] for row in read_stream_table(path, columns={"unit": "Einheit"}).rows] == [1, 1]


def test_a_header_that_contradicts_the_units_column_is_refused(saved):
    with pytest.raises(InputError, match="the header says t/h, but the row says kg/h"):
        read_streams(saved("name,from,to,flow (t/h),unit\na,,u,1,kg/h"))


@pytest.mark.parametrize(
    ("columns", "cells", "key", "factor"),
    [
        ("Uncertainty (% k=2)", "6", "percent", 2),
        ("Uncertainty (%) [k = 3]", "6", "percent", 3),
        ('"Accuracy (%, 2σ)"', "6", "percent", 2),
        ("3 sigma (%)", "6", "percent", 3),
        ('"Expanded uncertainty (%; k=2; 95 %)"', "6", "percent", 2),
        ("Accuracy % (95% confidence)", "6", "percent", norm.ppf(0.975)),
        ("Uncertainty (t/h) at 99 % CL", "6", "sd", norm.ppf(0.995)),
        ("U95 (kg/h)", "6", "sd", norm.ppf(0.975)),
        ("Accuracy", "±6 % (k=2)", "percent", 2),
        ("Accuracy", "6% @ 95%", "percent", norm.ppf(0.975)),
        ("Accuracy (% k=2)", "6 (k=3)", "percent", 3),
        ("Accuracy (%),k", "6,2", "percent", 2),
        ("Accuracy (%),Coverage factor", "6,", "percent", 1),
        ("Accuracy (%),Confidence level", "6,90%", "percent", norm.ppf(0.95)),
        ("Accuracy (%),Confidence", "6,0.95", "percent", norm.ppf(0.975)),
        ("Accuracy (%),Confidence", "6,high", "percent", 1),
        ("SD (% 1σ)", "6", "percent", 1),
    ],
)
def test_a_stated_coverage_is_divided_out(saved, columns, cells, key, factor):
    (row,) = read_catalogue(saved(f"name,{columns}\nm,{cells}"))
    assert row == {"name": "m", key: pytest.approx(6 / factor)}


def test_a_title_may_state_the_coverage(saved):
    with pytest.warns(InputWarning, match="row 1 states a coverage factor"):
        assert read_catalogue(saved("All uncertainties at k=2\nname,SD (%)\nm,6"))[0]["percent"] == 3
    assert read_catalogue(saved("Accuracy at 95 % load\nname,SD (%)\nm,6"))[0]["percent"] == 6


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("Expanded uncertainty (%)", "2", "needs its coverage factor"),
        ("Uncertainty (95 %)", "2", "may be a percentage, a fraction or an absolute figure"),
        ("SD,Coverage factor", "2,0", "not a coverage factor"),
        ("SD,Confidence level", "2,100", "not a confidence level"),
    ],
)
def test_a_doubtful_coverage_is_refused(saved, columns, cells, message):
    with pytest.raises(InputError, match=message):
        read_catalogue(saved(f"name,{columns}\nm,{cells}"))


def test_pint_is_not_loaded_for_two_spellings_of_one_unit(saved):
    program = "import sys, snd_jax.readers as r; r.read_streams(sys.argv[1]); print('pint' in sys.modules)"
    command = [sys.executable, "-c", program, saved("name,from,to,flow (KG/HR),sd (kg/h)\na,,u,1,1")]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"
