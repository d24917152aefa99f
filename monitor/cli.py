"""The `ringwatch` command: its arguments, and how errors become exit statuses."""

import argparse
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from monitor import __version__
from monitor.errors import FatalError
from monitor.inputs.mapping import PRESETS, TIME_UNITS, parse_columns
from monitor.units import parse_amount, parse_duration, parse_encoding, parse_ratio, parse_time_zone

_CIRCUIT_ENGINES = ("auto", "johnson", "read-tarjan", "gupta-suzumura", "v-fec", "t-fec")


def _checked(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show the parser's own message."""

    def convert(text: str) -> Any:
        try:
            return parse(text)
        except (ValueError, LookupError) as error:
            raise argparse.ArgumentTypeError(str(error)) from error

    return convert


@_checked
def _positive(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) < 2**62:
        raise ValueError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _add_file_options(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    add = parser.add_argument
    add("file", nargs="?" if optional else None, metavar="FILE", help="may be gzipped; - is standard input")
    add("--columns", type=_checked(parse_columns), default={}, metavar="source=A,target=B,…", help="names or numbers")
    add("--encoding", type=_checked(parse_encoding), help="for text that is not Unicode")


def _add_threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--threads", type=_positive, metavar="N", help="default: all usable cores")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading").add_argument
    add("--preset", choices=list(PRESETS))
    add("--time-unit", choices=TIME_UNITS, help="of numeric times (default: by their size)")
    add("--time-zone", type=_checked(parse_time_zone), default="UTC", help="of times without an offset")
    add("--date-order", choices=("mdy", "dmy"))
    add("--decimal-mark", choices=(".", ","), metavar=".|,")


def _add_search_options(parser: argparse.ArgumentParser, min_length: int) -> None:
    _add_file_options(parser)
    _add_threads(parser)
    add = parser.add_argument
    add("--min-length", type=_positive, default=min_length, metavar="N")
    add("--max-length", type=_positive, metavar="N")
    add("--count", action="store_true", help="print one object of counts instead of the results")


def _add_scan(parser: argparse.ArgumentParser) -> None:
    _add_search_options(parser, min_length=2)
    add = parser.add_argument_group("the rule").add_argument
    add("--rule", required=True, choices=("temporal", "bounded"))
    add("--window", required=True, type=_checked(parse_duration), help="such as 90s, 24h or 30d")
    add("--ties", choices=("strict", "sequence"), default="strict", help="whether equal times can follow each other")
    add("--same-asset", action="store_true")
    add("--min-amount", type=_checked(parse_amount), metavar="X")
    add("--hop-ratio", type=_checked(parse_ratio), metavar="LOW:HIGH", help="bounds on each amount over the one before")
    add("--ignore", action="append", default=[], metavar="ACCOUNT")
    add("--ignore-file", metavar="FILE", help="one account per line")
    add("--owners", metavar="FILE", help="with the columns account and owner: an owner's accounts count as one")
    add("--rates", metavar="FILE", help="with the columns asset, rate and perhaps from: amounts count by their value")
    add("--name", default="scan", help="the rule's name in alerts")
    add("--max-rings", type=_positive, default=10, metavar="N", help="listed per alert (default: 10)")
    add("--budget", type=_positive, metavar="STEPS", help="per search (default: no limit)")
    add("--engine", choices=_CIRCUIT_ENGINES[:4], default="auto")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    _add_reading(parser)
    add = parser.add_argument_group("cases").add_argument
    add("--cases", nargs="?", const="auto", choices=("auto", "table", "csv", "json"), help="print ranked cases")
    add("--report", metavar="FILE.html", help="write the cases as a stand-alone page")
    add("--case-span", type=_checked(parse_duration), metavar="DURATION", help="how long a case stays open")
    add("--full-amount", type=_checked(parse_amount), metavar="X", help="the amount that scores in full")


def _add_circuits(parser: argparse.ArgumentParser, paths: bool) -> None:
    _add_search_options(parser, min_length=1)
    add = parser.add_argument
    if paths:
        add("source", metavar="FROM")
        add("target", metavar="TO")
    else:
        add("--through", nargs="+", metavar="VERTEX", help="one vertex, or the tail and head of an arc")
        add("--statistics", action="store_true", help="like --count, with circuits per vertex and a longest one")
        add("--any", action="store_true", help="only say whether there is a circuit")
    add("--simple", action="store_true", help="merge parallel arcs")
    add("--limit", type=_positive, metavar="N", help="stop after N results")
    add("--engine", choices=_CIRCUIT_ENGINES, default="auto")
    add("--device", choices=("auto", "cpu", "gpu"), default="auto")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ringwatch", description="Find every cycle in a stream of transactions.")
    parser.add_argument("--version", action="version", version=f"ringwatch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, handler: str, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary)
        subparser.set_defaults(handler=handler)
        return subparser

    choice = command("run", "service.run", "run the daemon").add_mutually_exclusive_group(required=True)
    choice.add_argument("--config", metavar="FILE")
    choice.add_argument("--demo", action="store_true", help="on generated payments, with temporary state")
    command("check-config", "inspect.check_config", "validate a settings file").add_argument("config", metavar="FILE")
    _add_scan(command("scan", "scan.scan", "find the cycles in a file of transactions"))
    feed = command("feed", "feed.feed", "write a file's transactions, or generated ones, to the source's topic")
    _add_file_options(feed, optional=True)
    feed.add_argument("--config", required=True, metavar="FILE")
    feed.add_argument("--demo", action="store_true", help="generated payments with planted rings, until Ctrl-C")
    feed.add_argument("--per-second", type=_positive, metavar="N", help="default: 1000 for --demo, else no limit")
    _add_reading(feed)
    _add_circuits(command("circuits", "graphs.circuits", "list the elementary circuits of a graph"), paths=False)
    _add_circuits(command("paths", "graphs.paths", "list the simple paths between two vertices"), paths=True)
    girth = command("girth", "graphs.girth", "find a shortest cycle of a graph")
    _add_file_options(girth)
    _add_threads(girth)
    girth.add_argument("--undirected", action="store_true")
    girth.add_argument("--method", choices=("bfs", "matrix"), default="bfs")
    girth.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")
    sweep = command("sweep", "service.sweep", "sweep the stored window now")
    sweep.add_argument("--config", required=True, metavar="FILE")
    sweep.add_argument("--device", choices=("auto", "cpu", "gpu"))
    letters = command("dead-letters", "state.dead_letters", "list rejected messages, or have them read again")
    letters.add_argument("action", choices=("list", "replay"))
    letters.add_argument("--config", required=True, metavar="FILE")
    letters.add_argument("--reason", help="only those with this reason")
    letters.add_argument("--id", type=_positive, help="only this one")
    refusals = command("undelivered", "state.undelivered", "list what sinks have refused, or resend or drop it")
    refusals.add_argument("action", choices=("list", "resend", "drop"))
    refusals.add_argument("--config", required=True, metavar="FILE")
    refusals.add_argument("--sink", metavar="NAME", help="only this sink's")
    refusals.add_argument("--id", type=_positive, help="only this one")
    finish = command("finish", "state.finish", "carry out the searches that the daemon has parked")
    finish.add_argument("--config", required=True, metavar="FILE")
    finish.add_argument("--timeout", type=_checked(parse_duration), metavar="DURATION", help="for each (default: none)")
    backup = command("backup", "state.backup", "copy the store, also while the daemon runs")
    backup.add_argument("--config", required=True, metavar="FILE")
    backup.add_argument("folder", metavar="FOLDER", help="a new one, which can then serve as a state_dir")
    command("schema", "inspect.schema", "print the JSON Schema of an alert")
    command("compile", "service.compile_kernels", "compile all kernels now, so that later starts are quick")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    module, function = args.handler.split(".")
    try:
        getattr(importlib.import_module(f"monitor.commands.{module}"), function)(args)
        sys.stdout.flush()
    except FatalError as error:
        print(f"ringwatch: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("ringwatch: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
