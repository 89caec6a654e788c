"""A Flower app with its own ServerApp and data loader. See docs/reference/flower.md."""

import numpy as np
import pandas as pd
from flwr.app import MetricRecord
from flwr.serverapp import ServerApp

import dissd


def patients(seed, rows=400):
    """Simulated rows. A real loader would query the site's database."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(65, 10, rows), "dose": rng.gamma(2, 1, rows)})
    log_odds = 0.06 * (frame.age - 65) - 0.4 * frame.dose
    return frame.assign(died=1 * (rng.logistic(size=rows) < log_odds))


def load(context):
    number = int(context.node_config["partition-id"])
    return f"clinic{number}", patients(number)


def evaluate(server_round, arrays):
    """The log loss on rows that the server holds."""
    if "coefficients" not in arrays:  # The sites are still agreeing on the terms.
        return None
    held_out, (intercept, *slopes) = patients(1000), arrays["coefficients"].numpy()
    log_odds = intercept + held_out[["age", "dose"]] @ slopes
    loss = np.logaddexp(0, (1 - 2 * held_out.died) * log_odds).mean()
    return MetricRecord({"log_loss": float(loss)})


client_app = dissd.client_app(load)
server_app = ServerApp()


@server_app.main()
def main(grid, context):
    sites = [f"clinic{number}" for number in range(context.run_config["sites"])]
    strategy = dissd.DISSD(sites, formula="died ~ age + dose", loss="logistic")
    rounds = strategy.start(grid, evaluate_fn=evaluate)
    for number, metrics in rounds.evaluate_metrics_serverapp.items():
        print(f"round {number}: held-out log loss {metrics['log_loss']:.4f}")
    print(strategy.result.summary())
    if folder := context.run_config["out"]:
        strategy.result.write(folder)
