import json
import sys
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).parent.parent
LOGS = ROOT / "replay_logs"
COMMAND = [sys.executable, "-m", "datapricer_adapters"]


def exact(text):
    return json.loads(text, parse_float=Decimal)


def read_lines(path):
    return [exact(line) for line in Path(path).read_bytes().splitlines()]
