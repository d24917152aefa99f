"""`ringwatch scan`."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from detectors._native.integers import SATURATED
from detectors._search.crew import usable_cores
from detectors._stream.findings import Finding
from detectors._stream.rule import Rule
from monitor.alerts.build import build_alert
from monitor.alerts.cases import Case, CaseBook, Grouping
from monitor.alerts.tables import write_csv, write_table
from monitor.commands.output import by_length, note, print_json
from monitor.commands.reading import read_file, skipped_rows
from monitor.errors import UsageError
from monitor.inputs.files import TransactionFile, naming
from monitor.inputs.ignore import ignored_accounts
from monitor.inputs.table import numbers
from monitor.scanning import Outcome, scan_table
from monitor.units import DAY, format_time
from monitor.web.report import write_report

_MANY_TIES = 0.2


def _rule(args: Namespace) -> Rule:
    try:
        return Rule(
            kind=args.rule,
            window_us=args.window,
            min_length=args.min_length,
            max_length=args.max_length,
            ties=args.ties,
            same_asset=args.same_asset,
            min_amount=args.min_amount,
            ignore=ignored_accounts(args.ignore, args.ignore_file),
            hop_ratio=args.hop_ratio,
            engine=args.engine,
            max_rings=args.max_rings,
            budget_steps=args.budget,
        )
    except ValueError as error:
        message = str(error)
        for setting in ("min_length", "max_length", "hop_ratio", "engine"):
            message = message.replace(setting, f"--{setting.replace('_', '-')}")
        raise UsageError(message) from error


def _read(args: Namespace, rule: Rule) -> TransactionFile:
    file = read_file(args)
    with naming(args.file):
        for field, needed in (("amount", rule.needs_amount), ("asset", rule.same_asset)):
            if needed and field not in file.columns:
                raise UsageError(f"the rule needs an {field}, but no column gives one: add {field}=COLUMN to --columns")
    return file


def _summarise(file: TransactionFile, rule: Rule, outcome: Outcome, args: Namespace) -> None:
    times, counts = numbers(file.table, "time"), outcome.counts
    settled = (("time unit", file.reading.time_unit), ("date order", file.reading.date_order))
    note("columns: " + ", ".join(f"{field}={column!r}" for field, column in file.columns.items()))
    note(
        f"{len(times):,} transactions from {format_time(int(times[0]))} to {format_time(int(times[-1]))}"
        + "".join(f", {name} {value}" for name, value in settled if value)
    )
    for line in file.notes + skipped_rows(file.rejects):
        note(line)
    if outcome.duplicates:
        note(f"{outcome.duplicates:,} repeat an earlier transaction (same id, same content) and count once")
    note(
        f"cycles: {counts.cycles.total():,}, rings: {counts.rings.total():,}, "
        f"closing transactions: {counts.closing_transactions:,}"
    )
    if outcome.incomplete:
        note(f"{outcome.incomplete:,} searches ran out of --budget, so these counts are lower bounds")
    if not args.time_unit and file.reading.time_unit == "s" and times[-1] < DAY and len(times) > 100:
        note("hint: the times are small numbers, read as seconds; if they count days or steps, give --time-unit")
    ties = np.count_nonzero(times[1:] == times[:-1]) / len(times)
    if rule.kind == "temporal" and rule.ties == "strict" and ties > _MANY_TIES:
        note(
            f"hint: {ties:.0%} of the transactions have the same time as the one before, and equal times cannot follow "
            "each other in a cycle; for blocks or dates alone, try --ties sequence"
        )


def _findings(args: Namespace, file: TransactionFile, rule: Rule, outcome: Outcome) -> Iterator[Finding]:
    counting = args.count and not args.report
    with tqdm(total=file.table.num_rows, unit=" tx", unit_scale=True, disable=None, leave=False, delay=0.3) as bar:
        if args.scheduler:
            from monitor.cluster import scan_on_cluster

            yield from scan_on_cluster(
                args.scheduler, file.table, rule, outcome, args.threads or 1, counting, bar.update
            )
        else:
            threads = args.threads or usable_cores()
            yield from scan_table(file.table, rule, outcome, threads=threads, counting=counting, progress=bar.update)


def _cases(args: Namespace, findings: Iterable[Finding]) -> list[Case]:
    usual = Grouping()
    book = CaseBook(
        Grouping(span_us=args.case_span or usual.span_us, full_amount=float(args.full_amount or usual.full_amount))
    )
    cases: list[Case] = []
    for finding in findings:
        cases += book.close_idle(finding.trigger.time)
        book.file(build_alert(args.name, finding))
    return sorted(cases + book.close_idle(SATURATED), key=lambda case: (-case.score, case.first_us, case.id))


def _print_cases(cases: list[Case], form: str) -> None:
    if form == "json":
        for case in cases:
            print_json(case.detail())
    elif form == "table" or (form == "auto" and sys.stdout.isatty()):
        write_table([case.summary() for case in cases], sys.stdout)
    else:
        write_csv([case.summary() for case in cases], sys.stdout)


def scan(args: Namespace) -> None:
    if args.count and args.cases:
        raise UsageError("--count and --cases both print to standard output: give one")
    rule, outcome = _rule(args), Outcome()
    file = _read(args, rule)
    findings = _findings(args, file, rule, outcome)
    if args.cases or args.report:
        cases = _cases(args, findings)
        if args.report:
            write_report(Path(args.report), cases, Path(args.file).name, file.table.num_rows, len(file.rejects))
            note(f"wrote {len(cases):,} cases to {args.report}")
        if args.cases:
            _print_cases(cases, args.cases)
    else:
        for finding in findings:
            if not args.count:
                print_json(build_alert(args.name, finding))
    if args.count:
        counts = outcome.counts
        print_json(
            {
                "transactions": file.table.num_rows - outcome.duplicates,
                "rejected": len(file.rejects),
                "duplicates": outcome.duplicates,
                "closing_transactions": counts.closing_transactions,
                "rings": counts.rings.total(),
                "cycles": min(counts.cycles.total(), SATURATED),
                "rings_by_length": by_length(counts.rings),
                "cycles_by_length": by_length(counts.cycles),
                "complete": not outcome.incomplete,
                "saturated": counts.cycles.total() >= SATURATED,
                "search_seconds": round(outcome.search_seconds, 6),
            }
        )
    sys.stdout.flush()
    _summarise(file, rule, outcome, args)
