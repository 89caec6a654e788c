"""Studies among hospitals in real processes, and the faults that tests give them."""

import errno
import json
import os
import resource
import signal
import time
import tomllib

import numpy as np
import pandas as pd
import psutil
import tomli_w

from benchmarks.forking import Command, free_port
from benchmarks.spying import hurry
from dissd.client.governance import audit, budget
from dissd.client.governance.governed_site import GovernedSite
from dissd.strategy.driver.checkpoint import Checkpoint
from dissd.strategy.prepare import scaling
from dissd.transport import codec


class Rehearsal:
    """A scaffolded study. Every process that it starts ends with `close`."""

    def __init__(self, folder, *arguments, timeout=60):
        self.folder, self._started = folder, []
        port = ("--port", free_port(), "--timeout", timeout)
        self.scaffold = self.start("scaffold", folder, *arguments, *port)
        assert self.scaffold.wait() == 0, self.scaffold.stderr

    @classmethod
    def stored(cls, folder):
        """A study that was laid out earlier."""
        rehearsal = cls.__new__(cls)
        rehearsal.folder, rehearsal._started = folder, []
        return rehearsal

    @property
    def names(self):
        return sorted(path.name for path in (self.folder / "sites").iterdir())

    @property
    def study(self):
        return self.folder / "study.toml"

    def start(self, *arguments, prepare=None):
        log = self.folder.with_name(f"{self.folder.name}-{len(self._started)}")
        self._started.append(Command(log, *arguments, prepare=prepare))
        return self._started[-1]

    def site(self, name):
        return self.folder / "sites" / name / "site.toml"

    def serve(self, *arguments, prepare=None):
        return self.start("serve", self.study, "--json", *arguments, prepare=prepare)

    def join(self, name, prepare=None):
        return self.start("join", self.site(name), prepare=prepare)

    def stay(self, name):
        return self.start("join", self.site(name), "--stay", prepare=hurry)

    def join_all(self, but=None):
        return [self.join(name) for name in self.names if name != but]

    def run(self):
        sites = self.join_all()
        return finish(self.serve(), sites)

    def audit(self, name):
        lines = (self.site(name).parent / "state" / "audit.jsonl").read_text().splitlines()
        return list(map(json.loads, lines))

    def close(self):
        for command in self._started:
            command.kill()


def finish(coordinator, sites):
    """The record of a study in which everybody exits with 0."""
    assert coordinator.wait() == 0, coordinator.stderr
    for site in sites:
        assert site.wait() == 0, site.stderr
    return json.loads(coordinator.stdout)


def failure(command, status):
    """The one error line of a command that ends with this status."""
    assert command.wait() == status, command.stderr
    assert "Traceback" not in command.stderr
    (line,) = [line for line in command.stderr.splitlines() if line.startswith("error:")]
    return line


def wait_for(command, words):
    deadline = time.monotonic() + 120
    while words not in command.stderr:
        assert command.status is None or words in command.stderr, command.stderr
        assert time.monotonic() < deadline, command.stderr
        time.sleep(0.02)


def edit(path, **changes):
    """Change keys of a TOML file. `a__b` is the key b in the table a, and None removes a key."""
    values = tomllib.loads(path.read_text())
    for dotted, value in changes.items():
        *parents, key = dotted.split("__")
        table = values
        for parent in parents:
            table = table.setdefault(parent, {})
        table[key] = value
        if value is None:
            del table[key]
    path.write_text(tomli_w.dumps(values))


def write_arrays(folder, study):
    """A simulated study's sites and pool as CSV files."""
    names = [f"x{k}" for k in range(len(study.truth))]
    files = [folder / f"site{number}.csv" for number in range(len(study.sites))]
    for path, (x, y) in zip(files, study.sites, strict=True):
        pd.DataFrame(x.round(5), columns=names).assign(y=y.round(5)).to_csv(path, index=False)
    if study.unlabelled is not None:
        pool = pd.DataFrame(study.unlabelled.round(5), columns=names)
        pool.to_csv(folder / "pool.csv", index=False)
    return files


def gap(record, other):
    """The largest difference in an estimate or a standard error, in standard errors."""
    ours, theirs = (
        pd.DataFrame(r["terms"]).set_index("name")[["estimate", "se"]].astype(float)
        for r in (record, other)
    )
    assert list(ours.index) == list(theirs.index)
    assert ours.isna().equals(theirs.isna())
    return float(np.nanmax((ours - theirs).abs().to_numpy() / theirs[["se"]].to_numpy()))


def die_at(action, when):
    """For a site's process: be killed at the first such request, `before` or `after` its work."""
    respond = GovernedSite.respond

    def respond_or_die(self, asked, content):
        if (asked, when) != (action, "before"):
            reply = respond(self, asked, content)
        if asked == action:
            os.kill(os.getpid(), signal.SIGKILL)
        return reply

    GovernedSite.respond = respond_or_die


def die_at_round(number, when):
    """For the coordinator's process: be killed just `before` or `after` saving a round."""
    keep = Checkpoint.keep

    def keep_or_die(self, current, saved):
        if (current, when) != (number, "before"):
            keep(self, current, saved)
        if current == number:
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.keep = keep_or_die


def spoil_once(how):
    """For a site's process: its second gradient is `altered` on the way, or `replayed`."""
    respond, sent = GovernedSite.respond, []

    def respond_badly(self, action, content):
        reply = respond(self, action, content)
        if action != "train.step":
            return reply
        sent.append(reply)
        if len(sent) != 2:
            return reply
        if how == "replayed":
            return sent[0]
        array = reply["arrays"]["masked/gradient"]
        array.data = array.data[:-1] + bytes([array.data[-1] ^ 1])
        return reply

    GovernedSite.respond = respond_badly


def speak_version(version):
    """As releases before 0.3.0 do, it gives no name in refusing another version."""
    encode = codec.encode_failure
    codec.VERSION, codec.encode_failure = version, lambda _, *rest: encode("", *rest)


def fail_in_describing(error):
    """For the coordinator's process: raise this once the first totals are in."""

    def failing(*_):
        raise error

    scaling._check_memory = failing


def succeed(command):
    """All that a command printed, once it has exited with 0."""
    assert command.wait() == 0, command.stderr
    return command.stdout + command.stderr


def fill_disk_at(action):
    """For a site's process: the audit log cannot take the first line for such a request."""
    append, failed = audit.append, []

    def append_or_fail(path, head, event):
        if event["action"] == action and not failed:
            failed.append(event)
            raise OSError(errno.ENOSPC, "No space left on device")
        return append(path, head, event)

    hurry()
    audit.append = append_or_fail


def with_environment(**variables):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(variables)


def pause_at(action, signals):
    """For a site's process: at the first such request, make `reached` and wait for `go`."""
    respond = GovernedSite.respond

    def wait_and_respond(self, asked, content):
        if asked == action:
            (signals / "reached").touch()
            until(lambda: (signals / "go").exists())
        return respond(self, asked, content)

    hurry()
    GovernedSite.respond = wait_and_respond


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def cap():
    """For a command's process: half a gigabyte more, and ten seconds."""
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**29,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


def with_date(day):
    budget._today = lambda: day
