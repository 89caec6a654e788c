"""The one ServerApp. Every runtime calls it."""

from flwr.app import Context, RecordDict
from flwr.serverapp import Grid, ServerApp

from dissd.results.result import Result
from dissd.strategy.strategy import run_analysis
from dissd.strategy.study import Progress, Study

app = ServerApp()


class StudyContext(Context):
    """The context of a run that dissd itself hosts: the study goes in and the result comes out."""

    def __init__(self, study: Study, progress: Progress | None) -> None:
        super().__init__(0, 0, {}, RecordDict(), {})
        self.study = study
        self.progress = progress
        self.result: Result | None = None


@app.main()
def main(grid: Grid, context: Context) -> None:
    def run(study: Study, progress: Progress | None) -> Result:
        return Result(run_analysis(grid, study, progress))

    if isinstance(context, StudyContext):
        context.result = run(context.study, context.progress)
    else:
        from dissd.launch.flower.server_run import run_from_config

        run_from_config(context.run_config, grid, run)


def run_hosted(grid: Grid, study: Study, progress: Progress | None = None) -> Result:
    """Run the ServerApp on one of dissd's own Grids."""
    context = StudyContext(study, progress)
    app(grid, context)
    assert context.result is not None
    return context.result
