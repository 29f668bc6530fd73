"""The ServerApp, which runs the rounds and prints the loss of each."""

import torch
from flwr.app import ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from clicks.task import Net
from flwr_fsl import FSL

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    torch.manual_seed(0)
    model = Net()
    strategy = FSL(model=model, fraction_evaluate=0)  # FSL: was FedAvg(fraction_evaluate=0)
    initial_arrays = ArrayRecord(model.state_dict())
    result = strategy.start(grid, initial_arrays, num_rounds=context.run_config["rounds"])
    model.load_state_dict(result.arrays.to_torch_state_dict())
    losses = [round(metrics["loss"], 4) for metrics in result.train_metrics_clientapp.values()]
    print(f"Loss by round: {losses}")
