"""The OpenAPI document, held against the schema and the server."""

import asyncio
import json
import re
import subprocess
import sys

import pytest
from jsonschema import Draft202012Validator

from datapricer import Decision, Engine, json_schema
from web import OPERATOR, SHOP, hosted


async def test_the_document_has_the_schema_of_events(api):
    schemas = (await api.get("/openapi.json")).text.replace("#/components/schemas/", "#/$defs/")
    assert (
        json.loads(json.dumps(json_schema()["$defs"])).items()
        <= json.loads(schemas)["components"]["schemas"].items()
    )


def parts_of(value):
    """Every object in a JSON value."""
    if isinstance(value, dict):
        yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from parts_of(item)


async def test_no_two_names_of_schemas_differ_only_in_case_or_punctuation(api):
    schemas = (await api.read("/openapi.json"))["components"]["schemas"]
    plain = {re.sub("[^a-z0-9]", "", name.lower()) for name in schemas}
    assert len(plain) == len(schemas)


async def test_every_object_says_which_keys_it_takes(api):
    """openapi-typescript gives any other object no key at all."""
    document = await api.read("/openapi.json")
    objects = [part for part in parts_of(document) if part.get("type") == "object"]
    assert objects
    assert [
        part for part in objects if not (part.get("properties") or part.get("additionalProperties"))
    ] == []


async def test_no_schema_has_both_fields_and_branches(api):
    """openapi-python-client makes types of the branches, and drops the fields."""
    document = await api.read("/openapi.json")
    unions = [part for part in parts_of(document) if "oneOf" in part or "anyOf" in part]
    assert unions
    assert [part for part in unions if "properties" in part] == []


def test_the_schema_keeps_its_released_names():
    events = "event dataset buyer top_up buyer_update period settings purchase refund close"
    others = "answer price applied rejected id market amount factor"
    assert {*events.split(), *others.split()} <= set(json_schema()["$defs"])


@pytest.mark.parametrize("values", [{}, {"values": None}, {"values": {}}])
@pytest.mark.parametrize("topics", [{}, {"topics": None}, {"topics": {}}, {"topics": {}, "records": 1}])
async def test_the_schema_and_the_engine_agree_on_how_a_dataset_is_valued(engine, values, topics):
    dataset = {"id": "d"} | values | topics
    [answer] = await engine.submit_many([dataset])
    assert Draft202012Validator(json_schema()).is_valid(dataset) == isinstance(answer, Decision)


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
    assert "Tested: 14" in done.stdout
