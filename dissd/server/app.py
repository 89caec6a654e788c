"""The one ServerApp. Every runtime calls it."""

from flwr.app import Context, RecordDict
from flwr.serverapp import Grid, ServerApp

from dissd.strategy.analyses.kinds import analyse
from dissd.strategy.strategy import Analysis, run_analysis
from dissd.strategy.study import Progress, Study
from dissd.support.types import Json

app = ServerApp()


class StudyContext(Context):
    """The context of a run that dissd itself hosts: the study goes in and the result comes out."""

    def __init__(self, study: Study, progress: Progress | None, analysis: Analysis) -> None:
        super().__init__(0, 0, {}, RecordDict(), {})
        self.study = study
        self.progress = progress
        self.analysis = analysis
        self.record: Json | None = None


@app.main()
def main(grid: Grid, context: Context) -> None:
    def run(study: Study, progress: Progress | None) -> Json:
        return run_analysis(grid, study, progress, analyse)

    if isinstance(context, StudyContext):
        context.record = run_analysis(grid, context.study, context.progress, context.analysis)
    else:
        from dissd.launch.flower.server_run import run_from_config

        run_from_config(context.run_config, grid, run)


def record_hosted(
    grid: Grid, study: Study, progress: Progress | None = None, analysis: Analysis = analyse
) -> Json:
    """Run the ServerApp on one of dissd's own Grids."""
    context = StudyContext(study, progress, analysis)
    app(grid, context)
    assert context.record is not None
    return context.record
