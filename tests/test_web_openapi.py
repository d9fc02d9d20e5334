"""The OpenAPI document, held against the schema and the server."""

import asyncio
import json
import subprocess
import sys

import pytest

from datapricer import Engine, json_schema
from web import OPERATOR, SHOP, hosted


async def test_the_document_has_the_schema_of_events(api):
    schemas = (await api.get("/openapi.json")).text.replace("#/components/schemas/", "#/$defs/")
    assert (
        json.loads(json.dumps(json_schema()["$defs"])).items()
        <= json.loads(schemas)["components"]["schemas"].items()
    )


@pytest.mark.parametrize("examples", [8, pytest.param(150, marks=pytest.mark.long)])
async def test_schemathesis_finds_no_error_and_no_answer_that_the_document_lacks(state, tmp_path, examples):
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.market" = "default"\n[[operations]]\ninclude-path-regex = "explanation"\n'
        'parameters = { "path.market" = "default", "path.id" = "storm-tracks" }\n'
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    async with Engine(state) as engine, hosted(engine) as api:
        await engine.submit_many(
            [{"type": "settings", "id": "s", "sales": "reported", "policy": "adaptive"}, *SHOP]
        )
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{api.url}openapi.json", "--seed", "1"]
        command += ["-H", f"Authorization: Bearer {OPERATOR}", "--checks", checks, "-n", str(examples)]
        command += ["--exclude-operation-id", "stream_prices"]  # it never ends
        command += ["--phases", "fuzzing" if examples < 10 else "coverage,fuzzing"]
        done = await asyncio.to_thread(subprocess.run, command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Tested: 10" in done.stdout
