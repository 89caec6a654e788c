"""`dissd reset`."""

from contextlib import closing

from dissd.cli.hospital.join import SitePath


def command(site_file: SitePath) -> None:
    """Renew a site's budget of exchanges. The audit log records it."""
    from dissd.client.site_file import load_site_file

    file = load_site_file(site_file)
    with closing(file.ledger()) as ledger, ledger.transaction():
        spent = ledger.spent
        ledger.spend(0)
        ledger.count_since(None)
        ledger.record({"action": "reset", "outcome": "reset", "spent": spent})
    print(f"{spent:,} of {file.policy.budget:,} exchanges were spent. The count is now 0.")
    if file.policy.privacy:
        print("The privacy budget stays as it was, since nothing renews it.")
