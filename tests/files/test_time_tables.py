"""Tables with a column of times, in numbers or dates."""

import datetime

import openpyxl
import pytest
import torch

import ouu_torch as ouu

SQUARE, LINE = ouu.unit_box(2, 1), ouu.unit_box(1, 1)


def read(tmp_path, text, domain=SQUARE, **options):
    (path := tmp_path / "table.csv").write_text(text)
    return ouu.read_data(path, domain, **options)


def at(table, times, point=(0.5, 0.5)):
    return table(torch.tensor([point], dtype=torch.float64), torch.tensor(times, dtype=torch.float64)).tolist()


SPELLINGS = {
    "numbers": "t,q\n0,1\n2,5\n14,2\n",
    "unordered, with a title": "Pump test\n\nq (l/s);Time [d]\n2,0;14\n1,0;0\n5,0;2\n",
    "savetxt": "# time value\n0.0e0 1\n2.0e0 5\n1.4e1 2\n",
    "a temperature": "time,T\n0,1\n2,5\n14,2\n",
    "iso": "date,stage\n2024-02-28,1\n2024-03-01,5\n2024-03-13,2\n",
    "german": "Datum;Pegel\n28.02.2024;1,0\n01.03.2024;5,0\n13.03.2024;2,0\n",
    "american": "Date,Stage\n2/28/2024 6:00 PM,1\n3/1/2024 6:00 PM,5\n3/13/2024 6:00 PM,2\n",
    "british": "Date\tStage\n28/02/2024\t1\n01/03/2024\t5\n13/03/2024\t2\n",
    "compact": "date,stage\n20240228,1\n20240301,5\n20240313,2\n",
    "zones": "timestamp,q\n2024-02-28T00:00Z,1\n2024-03-01T01:00+01:00,5\n2024-03-12T19:00:00-05:00,2\n",
    "spaces": "datetime q\n2024-02-28 06:00 1\n2024-03-01 06:00 5\n2024-03-13 06:00 2\n",
    "named months": 'date,q\n28 Feb 2024,1\n01-Mar-2024,5\n"March 13, 2024",2\n',
    "excel's numbers": "Date,q\n45350,1\n45352,5\n45364,2\n",
    "any heading of a clock": "Datum;Uhrzeit;q\n28.02.2024;18:00;1\n29.02.2024;6:00;2\n01.03.2024;18:00;5\n"
    "13.03.2024;18:00;2\n",
    "two columns": "date,time,q\n2024-02-28,6:00,1\n2024-03-01,6:00,5\n2024-03-13,6:00,2\n",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
def test_one_series_in_many_spellings(tmp_path, text):
    assert at(read(tmp_path, text), [0, 1, 2, 8, 14]) == pytest.approx([1, 3, 5, 3.5, 2])
    assert float(read(tmp_path, text, LINE)(1.0)) == pytest.approx(3)


def test_a_workbook_with_dates(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("Date", "rain", "stage"),
        (datetime.date(2025, 1, 1), 0, 1.5),
        (datetime.datetime(2025, 1, 2, 12), 3, 4.5),
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "gauge.xlsx")
    table = ouu.read_data(path, SQUARE, "stage", start=datetime.date(2025, 1, 2), time_unit="hours")
    assert at(table, [-24, 0, 12]) == pytest.approx([1.5, 3.5, 4.5])


@pytest.mark.parametrize("count", [2, 9], ids=["fewer times than places", "more"])
def test_places_and_times_give_a_bilinear_function_exactly(tmp_path, count):
    places = [(0, 0), (1, 0), (0, 1), (1, 1), (0.3, 0.6)]
    rows = [f"w{k},{x},{y},{t},{(1 + t) * (x + 2 * y)}" for k, (x, y) in enumerate(places) for t in range(count)]
    table = read(tmp_path, "\n".join(["well,x,y,t,head", *rows]))
    assert at(table, [0.25, 1.0], (0.2, 0.7)) == pytest.approx([1.25 * 1.6, 2 * 1.6])


def test_jumps_gaps_and_the_ends(tmp_path):
    with pytest.warns(ouu.InputWarning, match="Skipped 1 of 6"):
        table = read(tmp_path, "t,q\n0,1\n1,1\n1,4\n2,NA\n3,2\n4,2\n")
    assert at(table, [1, 1.001, 2]) == pytest.approx([1, 3.999, 3])
    with pytest.raises(ouu.InputError, match=r"does not cover the time 5.*`fill`=nearest"):
        at(table, [5])
    assert at(read(tmp_path, "t,q\n2,20\n1,10\n1,5\n0,0\n"), [0.5, 1.5]) == pytest.approx([2.5, 15])
    assert at(read(tmp_path, "t,q\n0,1\n1,3\n", fill="nearest"), [-1, 5]) == [1, 3]


def test_a_date_beside_values_that_do_not_vary_is_ignored(tmp_path):
    table = read(tmp_path, "x,date,k\n0,2020-01-01,1\n1,last year,3\n1,2021-05-05,3\n", LINE)
    assert table(torch.tensor([[0.5]])).tolist() == at(table, 7.0, [0.5]) == [2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,q\n01/02/2024,1\n03/04/2024,2\n", "line 2: nothing tells whether the day or the month"),
        ("date,q\n2023-02-28,1\n2023-02-29,2\n", "line 3: there is no date"),
        ("date,q\n2023-02-28,1\n7,2\n", "line 3: '7' is no date"),
        ("t,q\n0,1\nnoon,2\n", "line 3: the time is 'noon'"),
        ("t,q\n0,1\n", "one time only"),
        ("t,q\n0,1\n1,2\n1,3\n1,4\n", "several values at the time 1"),
        ("well,t,q\na,0,1\nb,0,2\na,1,3\nb,1,4\n", "several values at the time 0"),
        ("year,month,q\n2020,1,1\n2020,2,2\n", "may each be the time"),
        ("t,q,r\n0,1,2\n1,2,3\n", "Name the column"),
    ],
)
def test_what_is_refused(tmp_path, text, message):
    with pytest.raises(ouu.InputError, match=message):
        read(tmp_path, text)


def test_a_table_serves_as_source_boundary_value_and_target(tmp_path):
    """u = 1 + 2t solves u′ − u″ = 2 exactly."""
    rising, constant = (
        read(tmp_path, "t,u\n0,1\n3,7\n", LINE),
        read(tmp_path, "x,t,f\n0,0,2\n1,0,2\n0,3,2\n1,3,2\n0,4,0\n1,4,0\n", LINE),
    )
    equation = ouu.Equation(storage=1.0, source=constant, dirichlet=rising, initial_state=1.0)
    arguments = {"equation": equation, "target": rising, "final_loss": lambda u, mesh: mesh.integrate(u)}
    assert ouu.estimate(ouu.Problem(LINE, time=ouu.Time(3.0, 5), **arguments), 0.0).objective == pytest.approx(
        7, abs=1e-11
    )
    with pytest.raises(ouu.InputError, match=r"does not cover the time 3\.5"):
        ouu.Problem(LINE, time=ouu.Time(3.5, 5), **arguments)
    with pytest.raises(ouu.InputError, match=r"`target` is the table .* whose values vary in time"):
        ouu.Problem(LINE, equation=ouu.Equation(), target=rising)


def test_tables_must_agree_on_the_start_and_be_resolved(tmp_path):
    def problem(source, dirichlet=0.0):
        equation = ouu.Equation(storage=1.0, source=lambda t: source(t), dirichlet=dirichlet)
        return ouu.Problem(LINE, time=ouu.Time(20.0, 4), equation=equation)

    texts = [f"date,q\n2025-01-0{day},1\n2025-02-01,2\n" for day in (1, 5)]
    with pytest.raises(ouu.InputError, match='`start`="2025-01-05"'):
        problem(*(read(tmp_path, text) for text in texts))
    problem(*(read(tmp_path, text, start="2025-01-05") for text in texts))
    with pytest.warns(ouu.InputWarning, match="too few to see all its peaks"):
        problem(read(tmp_path, "day,rain\n" + "".join(f"{day},{day % 7 == 3:d}\n" for day in range(21))))


def test_the_steps_meet_the_jumps_of_a_table(tmp_path):
    rates = read(tmp_path, "t,q\n0,1\n0.37,1\n0.37,5\n1,5\n")
    equation, time = ouu.Equation(storage=1.0, source=rates, flux={("left", "right"): 0.0}), ouu.Time(1.0, 4)
    problem = ouu.Problem(LINE, time=time, equation=equation, final_loss=lambda u, mesh: mesh.integrate(u))
    assert ouu.estimate(problem, 0.0).objective == pytest.approx(3.52, abs=1e-12)
    assert float(ouu.Solve(LINE, equation=equation, time=time)()[0]) == pytest.approx(3.52, abs=1e-12)
