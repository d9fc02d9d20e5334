"""The whole job, live: start `serve` on a broker of its own, `publish` a log to it, and stop it."""

import json
import re
import subprocess
import sys
import tempfile
from decimal import Decimal
from pathlib import Path

LOG = Path(__file__).parent.parent / "replay_logs" / "marketplace.jsonl"
DATAPRICER = [sys.executable, "-m", "datapricer_adapters"]


def watch_prices(url: str) -> int:
    print(f"\n$ datapricer publish replay_logs/{LOG.name} --to {url} --out -", flush=True)
    command = [*DATAPRICER, "publish", str(LOG), "--to", url, "--out", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as publisher:
        assert publisher.stdout
        assert publisher.stderr
        answers = (json.loads(line, parse_float=Decimal) for line in publisher.stdout)
        print(f"{'every 100th dataset':<34}{'price':>9}{'buyers':>8}{'revenue so far':>16}")
        for number, answer in enumerate((answer for answer in answers if answer["type"] == "price"), 1):
            if number % 100 == 0:
                print(
                    f"{answer['id']:<34}{answer['price']:>9,.2f}{answer['buyers']:>8}{answer['total_revenue']:>16,.2f}"
                )
        print(f"\n{publisher.stderr.read()}")
    return publisher.returncode


def command_path() -> str:
    """As it can be typed here, where its environment may not be active."""
    own = Path(sys.executable).with_name("datapricer")
    return str(own.relative_to(Path.cwd())) if own.is_relative_to(Path.cwd()) else "datapricer"


def compile_for_the_log() -> None:
    """Or `publish` would wait for the compiler at the first dataset, and warn that no answer has come."""
    print("(the first run compiles the engine for some seconds)", flush=True)
    subprocess.run([*DATAPRICER, "replay", str(LOG)], stdout=subprocess.DEVNULL, check=True)


def main() -> int:
    compile_for_the_log()
    with tempfile.TemporaryDirectory() as folder:
        options = ["--tick", "0.01", "--nats-port", "0", "--mqtt-port", "0", "--log-level", "warning"]
        print("$ datapricer serve", *options, flush=True)
        with subprocess.Popen(
            [*DATAPRICER, "serve", *options], cwd=folder, stdout=subprocess.PIPE, text=True
        ) as engine:
            assert engine.stdout
            try:
                banner = engine.stdout.readline()
                print(banner, end="")
                url = re.search(r"nats://\S+", banner)
                status = watch_prices(url[0]) if url else 2
            finally:
                engine.terminate()
                engine.wait()
        print(f"The engine drained and stopped its broker (exit status {engine.returncode}).")
        print(f"\nTo watch a marketplace in your browser, run: {command_path()} demo")
        return status or engine.returncode


if __name__ == "__main__":
    sys.exit(main())
