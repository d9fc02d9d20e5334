"""`datapricer generate` and `datapricer schema`."""

import click
import orjson

from datapricer import json_schema

from ..logs.endings import check_json_lines_name
from ..logs.generate import generate as generate_events
from ..logs.output import write_lines
from ..logs.shop import generate_shop
from ..logs.shopping import with_sales

out_option = click.option(
    "--out", metavar="FILE", default="-", help="Write JSON Lines here, gzipped if it ends in .gz."
)


@click.command(short_help="Write a generated log.", context_settings={"show_default": True})
@click.option("--buyers", type=click.IntRange(1), metavar="N", default=200)
@click.option("--datasets", type=click.IntRange(0), metavar="N", default=1000)
@click.option(
    "--values", type=click.IntRange(1), metavar="N", help="List N values with each dataset, not topics."
)
@click.option("--sales", is_flag=True, help="Report sales: add late purchases, refunds and closings.")
@click.option("--shop", is_flag=True, help="Write a shop's year instead: listings, views and orders.")
@click.option("--seed", type=int, metavar="N", default=0)
@out_option
def generate(
    buyers: int, datasets: int, values: int | None, sales: bool, shop: bool, seed: int, out: str
) -> None:
    """Write a made-up marketplace as JSON Lines. The same options give the same log."""
    check_json_lines_name(out)
    if shop and values is not None:
        raise click.UsageError("a shop has list prices and no values; give --shop or --values")
    if shop:
        events = generate_shop(buyers, datasets, seed)
    elif sales:
        events = with_sales(generate_events(buyers, datasets, seed, values), seed)
    else:
        events = generate_events(buyers, datasets, seed, values)
    write_lines(out, map(orjson.dumps, events))


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print it on one line.")
def schema(as_json: bool) -> None:
    """Print the JSON Schema of events and answers."""
    write_lines("-", [orjson.dumps(json_schema(), option=None if as_json else orjson.OPT_INDENT_2)])
