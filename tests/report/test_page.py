import re

import numpy as np

from distheat.core.storage import Folder
from distheat.report.page import MOST_ROWS, detail_tables, headline, render_page
from distheat.verify.results import Results
from tests.report.made_up import made_up_results


def test_the_skill_comes_first_and_then_the_verdict():
    results, rest = (
        made_up_results(),
        ["verdict", "headline", "warnings", "claims", "tables", "data", "settings"],
    )
    assert re.findall(r'<section id="(\w+)"', render_page(results, {})) == ["skill", "methods", *rest]
    del results.tables["skill"]
    assert re.findall(r'<section id="(\w+)"', render_page(results, {})) == rest


def test_the_headline_pairs_each_quantile_with_its_own_gain_over_the_mean():
    results = made_up_results(quantiles=(0.8, 0.9), powers=(10.0,))
    rivals = results.tables["rivals"]
    row = (rivals["rival"] == "mean") & (rivals["quantile"] == 0.9)
    rivals.loc[row, ["ri", "ri_low", "ri_high", "verdict"]] = [-0.25, -0.5, 0.125, "no clear difference"]
    expected = ["−0.25 (−0.50 to +0.12)", "no clear difference", "10 (6.67 to 17), poorly located"]
    assert headline(results).rows[1][0] == "0.9" and headline(results).rows[1][2:] == expected


def test_what_is_undefined_is_a_dash():
    results = made_up_results(leads=(np.nan,), quantiles=(0.9,))
    for table in results.tables.values():
        table[[column for column in table.select_dtypes(float) if column != "quantile"]] = np.nan
    results.summary.update(fit=dict.fromkeys(("slope", "intercept", "r2")), bootstrap={"note": "Too short."})
    page = render_page(results, {})
    assert headline(results).rows[0][:3] == ["0.9", "– → –", "–"]
    assert "Too short." in page and not re.search(r"\b(nan|None|inf)\b", page)


def test_the_bootstrap_is_described_only_if_it_gave_intervals():
    results = made_up_results(quantiles=(0.9,))
    del results.tables["skill"]  # the opening explains its own intervals
    assert "36 blocks of 20 days" in render_page(results, {})
    results.summary["test_ri_interval"] = {"0.9": None}
    assert "95% intervals" not in render_page(results, {})


def test_simulated_weather_is_called_so_and_real_weather_is_not():
    assert "Simulated weather" in render_page(made_up_results(), {})
    assert "Simulated weather" not in render_page(made_up_results(simulated=False), {})


def test_stored_results_give_the_same_page(tmp_path):
    results = made_up_results(stations=("=1+1", "007", "NA"))
    results.write(Folder(tmp_path))
    assert render_page(Results.read(Folder(tmp_path)), {}) == render_page(results, {})


def test_a_long_table_is_cut_and_says_so():
    results = made_up_results(quantiles=(0.9,), stations=[f"s{n}" for n in range(MOST_ROWS)])
    (table,) = (table for table in detail_tables(results) if table.file == "breakdown.csv")
    assert len(table.rows) == MOST_ROWS
    assert "4 more rows are in" in render_page(results, {})


def test_no_credential_reaches_the_page_and_any_file_name_can_be_saved():
    results = made_up_results()
    results.summary["about"]["data"]["source"] = "https://me:hunter2@127.0.0.1/caf\udce9.nc?token=hunter2"
    page = render_page(results, {}).encode()
    assert b"hunter2" not in page and b"127.0.0.1/caf" in page
