"""Run as a script: runs its arguments, and presses Ctrl-C once they report a second round."""

import signal
import subprocess
import sys

# A child inherits an ignored Ctrl-C, but not a handler. Resetting it with `preexec_fn` would need a
# real fork, which can abort once gRPC has threads in this process.
signal.signal(signal.SIGINT, signal.default_int_handler)

AS_IN_A_TERMINAL = {"stderr": subprocess.PIPE, "text": True}

if __name__ == "__main__":
    with subprocess.Popen(sys.argv[1:], **AS_IN_A_TERMINAL) as command:
        for line in command.stderr:
            sys.stderr.write(line)
            if line.split()[:2] == ["round", "2"]:
                command.send_signal(signal.SIGINT)
    sys.exit(command.returncode)
