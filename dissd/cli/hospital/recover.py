"""`dissd recover`."""

from dissd.cli.hospital.join import SitePath
from dissd.support.console import out, plain


def command(site_file: SitePath) -> None:
    """Rebuild a site's damaged ledger or audit log. It never renews the budget."""
    from dissd.client.governance.recovery import recover
    from dissd.client.governance.tally import Tally
    from dissd.client.site_file import load_site_file
    from dissd.support.database import NewerFormatError, sole_user
    from dissd.support.errors import InputError, StorageError

    file = load_site_file(site_file)
    if not file.has_run:
        raise InputError(f"there is nothing to recover: the site has never run from {file.state}")
    Tally.read(file.tally)  # A damaged one has a remedy of its own.
    with sole_user(file.state, f"site '{file.name}' is running; stop it first"):
        try:
            file.ledger().close()
            lines = ["The ledger and the audit log agree, so nothing was changed."]
        except NewerFormatError:
            raise
        except StorageError:
            lines = list(recover(file.state, file.roster(), file.policy))
    for line in lines:
        out.print(plain(line), soft_wrap=True)
