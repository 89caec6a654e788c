"""`dissd approve`."""

from dissd.cli.join import SitePath
from dissd.support.console import out, plain


def command(site_file: SitePath) -> None:
    """Accept a changed roster at a site."""
    from dissd.client.governance.ledger import Ledger
    from dissd.client.site_file import approve, load_site_file, roster_changes

    file = load_site_file(site_file)
    roster, ledger = file.credentials().roster, Ledger(file.state)
    with ledger.transaction():
        changes = roster_changes(ledger, roster)
        if changes or ledger.roster is None:
            approve(ledger, roster)
    said = f"Approved roster {roster.fingerprint}: {'; '.join(changes) or 'no change'}."
    out.print(plain(said), soft_wrap=True)
