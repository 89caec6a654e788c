"""The public Strategy and ClientApp, on a Grid that uses nothing of dissd's."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Context, MetricRecord, RecordDict
from flwr.serverapp import Grid
from helpers import clinic
from rehearsing import gap

import dissd
from dissd.data.read.options import Reading
from dissd.data.synthetic import paper_study
from dissd.launch.sites import plan_study, site_tables
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Columns
from dissd.strategy.strategy import run_analysis

SITES = dict(list(clinic("logistic").groupby("site")))
MODEL = {"formula": "y ~ age + dose + ward", "loss": "logistic"}


class PlainGrid(Grid):
    run = set_run = create_message = None

    def __init__(self, tables, load=None):
        items = list(tables.items())
        self.app = dissd.client_app(load or (lambda context: items[context.node_id - 10]))
        self.nodes, self.replies = range(10, 10 + len(items)), {}

    def get_node_ids(self):
        return self.nodes

    def push_messages(self, messages):
        for message in messages:
            context = Context(1, message.metadata.dst_node_id, {}, RecordDict(), {})
            self.replies[message.metadata.message_id] = self.app(message, context)
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids):
        return [self.replies.pop(key) for key in message_ids]

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(list(messages)))


def test_the_strategy_gives_the_fit_of_dissd_fit(tmp_path):
    for name, frame in SITES.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    strategy = dissd.DISSD(list(SITES), **MODEL)
    assert strategy.result is None
    strategy.start(PlainGrid(SITES | {"west": tmp_path / "west.csv"}))
    assert gap(strategy.result.to_dict(), dissd.fit(SITES, **MODEL).to_dict()) < 1e-9
    strategy.result.write(tmp_path)
    assert dissd.load(tmp_path).n == 600


def test_arrays_and_a_pool():
    study = paper_study("huber", sites=3, rows=200, pool=500, p=80, signals=3)
    sites = {f"s{number}": pair for number, pair in enumerate(study.sites)}
    strategy = dissd.DISSD(list(sites), loss="huber", unlabelled=study.unlabelled)
    strategy.start(PlainGrid(sites))
    assert strategy.result.settings["pool"]["rows"] == 300
    assert list(strategy.result.table.query("selected").index) == ["Intercept", "x0", "x1", "x2"]


@pytest.mark.parametrize("options", [{}, {"method": "paper"}, {"site_intercepts": True}], ids=str)
def test_evaluate_fn_and_the_metrics_see_each_round(options):
    seen = {}

    def evaluate(number, arrays):
        seen[number] = arrays["coefficients"].numpy() if arrays else None
        return MetricRecord({"round": number})

    strategy = dissd.DISSD(list(SITES), **MODEL, **options)
    rounds = strategy.start(PlainGrid(SITES), evaluate_fn=evaluate)
    result = strategy.result
    assert list(seen) == list(rounds.evaluate_metrics_serverapp) == list(range(result.rounds + 1))
    assert list(rounds.train_metrics_clientapp) == list(range(1, result.rounds + 1))
    models = np.array([model for model in seen.values() if model is not None])
    assert len(np.unique(models[:, 1])) >= 4
    assert models[-1].tolist() == result.coefficients.tolist()
    assert rounds.arrays["coefficients"].numpy().tolist() == result.coefficients.tolist()
    sizes = [m["selected"] for m in rounds.train_metrics_clientapp.values() if "selected" in m]
    assert sizes == [entry["selected"] for entry in result.to_dict()["history"]]


def test_a_loop_of_ones_own_can_drive_the_strategy():
    strategy, grid = dissd.DISSD(list(SITES), **MODEL), PlainGrid(SITES)
    for number in range(1, 20):
        messages = strategy.configure_train(number, ArrayRecord(), ConfigRecord(), grid)
        strategy.aggregate_train(number, grid.send_and_receive(messages))
    assert strategy.result.status == "converged"


def test_the_driver_runs_an_analysis_that_is_no_fit():
    def who_answers(study):
        answer = yield from Columns(columns=None, required=[]).ask("listing the columns")
        return {"answered": list(answer.info)}

    study = plan_study(
        site_tables(SITES, None, Reading()), Options(outcome="y"), None, Reading(), {}
    )
    record = run_analysis(PlainGrid(SITES), study, analysis=who_answers)
    assert (record["answered"], record["rounds"]) == (list(SITES), 1)


@pytest.mark.parametrize(
    ("sites", "options", "words"),
    [
        ("leeds", {}, "list of their names"),
        (3, {}, "list of their names"),
        (["a", "a"], {}, "same name"),
        (["a", "b", "c"], {"secure_sums": True}, "needs the sites' keys"),
        (["a"], {"los": "huber"}, "did you mean 'loss'"),
    ],
)
def test_a_study_that_cannot_run_is_refused_at_once(sites, options, words):
    with pytest.raises(dissd.InputError, match=words):
        dissd.DISSD(sites, **options)


def test_no_cell_reaches_the_server_in_an_error(caplog):
    def broken(context):
        raise KeyError("Zq7marker")

    spoilt = SITES["west"].astype({"dose": object})
    spoilt.iloc[0, 2] = "Zq7marker"
    grids = {
        "KeyError": PlainGrid(SITES, broken),
        "site 'west'.*'dose'": PlainGrid(SITES | {"west": spoilt}),
    }
    for words, grid in grids.items():
        caplog.clear()
        with pytest.raises(dissd.DissdError, match=words) as error:
            dissd.DISSD(list(SITES), **MODEL).start(grid)
        assert "Zq7marker" not in str(error.value)
        assert "Zq7marker" in caplog.text


def test_a_node_under_another_name_is_named():
    with pytest.raises(dissd.FederationError, match="answered as 'west'"):
        dissd.DISSD(["north", "south", "east"], **MODEL).start(PlainGrid(SITES))
