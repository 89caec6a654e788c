"""Hospitals with keys and policies in this process, with a tap on the wire."""

from functools import partial

from dissd.client.governance.governed_site import GovernedSite
from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Policy
from dissd.client.site import Site
from dissd.client.site_app import SiteContext, hosted_app
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.launch.agreement import foresee_design
from dissd.launch.scaffold import codebook_for
from dissd.launch.sites import plan_study, site_tables
from dissd.protocol.options import Options
from dissd.results.result import Result
from dissd.server.app import record_hosted
from dissd.server.grids.local import LocalGrid
from dissd.strategy.analyses.fit import fit_model
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.driver.signed_study import SignedStudy
from dissd.transport import codec
from dissd.transport.identity.keys import SigningKey
from dissd.transport.identity.roster import Credentials, new_roster


class Hospitals:
    """`policy` is one for all sites, or some by name. `heard` is all that crosses the wire."""

    def __init__(self, sites, policy=Policy(), *, site_column=None, pool=None, **options):  # noqa: B008
        tables = site_tables(sites, site_column, Reading())
        options = Options.from_mapping({"secure_sums": True} | options)
        options = plan_study(tables, options, None, Reading(), {}).options
        design, _ = foresee_design([Site(*item) for item in tables.items()], options, None)
        own, keys = SigningKey.generate(), {name: SigningKey.generate() for name in tables}
        roster = new_roster(own, keys)
        policies = policy if isinstance(policy, dict) else dict.fromkeys(tables, policy)
        self.members = {
            name: GovernedSite(
                Site(name, table),
                Credentials(keys[name], roster),
                Ledger(),
                policies.get(name, Policy()),
            )
            for name, table in tables.items()
        }
        self.settings = {
            "options": options,
            "sites": tuple(tables),
            "pool": () if pool is None else (as_table(pool),),
            "codebook": codebook_for(design, options, next(iter(tables.values())).codes.patterns),
            "credentials": Credentials(own, roster),
            "governed": True,
        }
        self.heard = []

    def run(self, analysis=fit_model, **changes):
        study = SignedStudy(**({"checkpoint": Checkpoint()} | self.settings | changes))
        contexts = [
            SiteContext(partial(self._respond, name), node)
            for node, name in enumerate(self.members, 2)
        ]
        return Result(record_hosted(LocalGrid(hosted_app, contexts), study, None, analysis))

    def replies(self, name, action):
        """One site's decoded replies of one kind, each with its request."""
        return [
            (codec.decode_request(action, request), codec.decode_reply(reply))
            for site, asked, request, reply in self.heard
            if (site, asked) == (name, action)
        ]

    def _respond(self, name, action, content):
        reply = self.members[name].respond(action, content)
        self.heard.append((name, action, content, reply))
        return reply
