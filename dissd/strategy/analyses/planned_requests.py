"""What a study's options will ask of a site, beyond agreeing on the design."""

from dissd.protocol.options import Options


def actions_of(options: Options, *, has_pool: bool) -> list[str]:
    """The requests that the study may make, in order."""
    is_paper = options.method == "paper"
    asked = {
        "query.describe": True,
        "query.precision": not has_pool and (is_paper or options.select != "all"),
        "train.step": not is_paper,
        "query.local_start": is_paper and options.start != "random",
        "train.proximal": is_paper and options.start == "proximal",
        "query.scale": is_paper and options.is_robust,
        "train.paper_step": is_paper,
        "query.intervals": True,
        "query.own_fit": options.by_site,
        "query.leave_out": options.by_site,
    }
    return [action for action, is_asked in asked.items() if is_asked]


def permissions_of(options: Options) -> dict[str, str]:
    """The permissions without which the study stops, each with the choice that needs it."""
    needed = {}
    if options.method == "paper" and options.start != "random":
        needed["local_start"] = "the paper's start, at the master site"
        if options.master is None:
            needed["counts"] = "choosing the master site"
    if options.method == "paper" and options.is_robust:
        needed["non_smooth"] = f"the paper's method with the {options.loss} loss"
    if (
        options.family.loss_type.has_textbook_sandwich
        and options.se == "hc0"
        and options.select != "sparse"
    ):
        needed["non_smooth"] = "Huber's exact sandwich"
    if options.se == "cluster":
        needed["estimates"] = "errors clustered by site"
    return needed
