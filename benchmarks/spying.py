"""Hooks for a site's or a coordinator's process, shared by the tests and the soak."""

from dissd.client import join, premises
from dissd.client.governance.history import History
from dissd.client.governance.ledger import Ledger
from dissd.support.files import write_atomically
from dissd.transport import grpc


def hurry():
    """Shorten the waits for a silent link, a fault and an export."""
    grpc._KEEPALIVE_MILLISECONDS, grpc._SILENCE_MILLISECONDS = 300, 1000
    join._PAUSE_AFTER_A_FAULT, premises._SETTLING_SECONDS = 0.2, 0.3


def note_secrets(path):
    """Write each masking key, and a stretch of each reply's residuals, to a file elsewhere."""
    keep, note = Ledger.keep_masking_key, History._note

    def write(secret):
        with path.open("a") as file:
            file.write(secret.hex() + "\n")

    def keep_and_tell(self, key):
        write(key)
        keep(self, key)

    def note_and_tell(self, number, request, weights):
        if "slope" in weights and weights["slope"].any():
            write(weights["slope"].ravel()[:4].tobytes())
        note(self, number, request, weights)

    Ledger.keep_masking_key, History._note = keep_and_tell, note_and_tell


def note_draws_secret(path):
    """Write the first secret behind a site's folds and imputations, so that they can be redone."""
    secret_of = Ledger.imputation_secret

    def tell(self):
        if not path.exists():
            write_atomically({path: secret_of(self).hex()})
        return secret_of(self)

    Ledger.imputation_secret = tell


def noted_secrets(path):
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [bytes.fromhex(line) for line in lines if len(line) == 64]


def residue(files, secrets):
    """The files that hold any of these byte strings, as they are or in hexadecimal."""
    forms = [form for secret in secrets for form in (secret, secret.hex().encode())]
    found = []
    for path in files:
        try:
            data = path.read_bytes()
        except (FileNotFoundError, IsADirectoryError):
            continue
        found += [path] * any(form in data for form in forms)
    return found
