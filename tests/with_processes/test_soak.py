"""A real process, killed again and again. `make soak` raises the number of kills to 100."""

import json
import os
import random
import signal
import subprocess
import time

import pytest

from model import random_events
from shoppers import LIVE
from support import COMMAND

KILLS = int(os.environ.get("SOAK_KILLS", "4"))
EVENTS_A_RUN = 1200  # more than a pipe holds, so the engine is at work when the writing ends


def first_answers(lines):
    return [line.replace(b',"duplicate":true', b"") for line in lines]


@pytest.mark.long
def test_a_replay_killed_many_times_ends_with_the_answers_of_an_undisturbed_one(tmp_path, state):
    rng = random.Random(KILLS)
    events = random_events(
        rng, (KILLS + 1) * EVENTS_A_RUN, markets=[f"m{i}" for i in range(4 * KILLS)], catalogue=True
    )
    events[:0] = [LIVE | {"market": f"m{i}", "window": 3} for i in range(0, 4 * KILLS, 2)]
    log, out, calm = tmp_path / "log", tmp_path / "out", tmp_path / "calm"
    log.write_text("".join(json.dumps(event) + "\n" for event in events))
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run([*COMMAND, "replay", log, "--out", calm], **quiet, check=False)
    expected = first_answers(calm.read_bytes().splitlines())

    # The log is piped in, a little further each time, so that every kill meets new work.
    command, lines = (
        [*COMMAND, "replay", "-", "--state", state, "--out", out],
        log.read_bytes().splitlines(True),
    )
    for kill in range(1, KILLS + 1):
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, **quiet) as process:
            process.stdin.write(b"".join(lines[: kill * EVENTS_A_RUN]))
            time.sleep(rng.uniform(0, 0.04))
            process.kill()
        assert process.returncode == -signal.SIGKILL
        given = first_answers(out.read_bytes().split(b"\n")[:-1]) if out.exists() else []
        assert given == expected[: len(given)]

    assert subprocess.run(command, input=b"".join(lines), **quiet, check=False).returncode == 1
    assert first_answers(out.read_bytes().splitlines()) == expected
    accepted = [line for line in expected if b'"seq"' in line]
    assert out.read_bytes().count(b'"duplicate"') > len(accepted) // 3
    assert all(b'"event":"%s"' % kind in b"".join(accepted) for kind in (b"purchase", b"refund", b"close"))
    assert all(b'"%s"' % word in b"".join(accepted) for word in (b"listed", b"manual", b"delisted", b"renew"))
    assert subprocess.run([*COMMAND, "verify", "--state", state], **quiet, check=False).returncode == 0
