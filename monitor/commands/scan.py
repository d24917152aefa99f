"""`ringwatch scan`."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from tqdm import tqdm

from detectors.streams import Finding, Rule
from monitor.alerts.build import build_alert
from monitor.alerts.cases import CaseFile
from monitor.alerts.tables import write_csv, write_table
from monitor.commands.output import print_json
from monitor.commands.reading import given_reading, read_file
from monitor.errors import UsageError, note
from monitor.inputs.files import naming
from monitor.inputs.ignore import ignored_accounts
from monitor.inputs.lookups import read_lookups
from monitor.scanning.job import Scan, check_columns, ranked_cases
from monitor.web.report import write_report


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


def _findings(job: Scan, counting: bool) -> Iterator[Finding]:
    with tqdm(total=job.file.table.num_rows, unit=" tx", unit_scale=True, disable=None, leave=False, delay=0.3) as bar:
        yield from job.findings(counting, bar.update)


def _print_cases(cases: list[CaseFile], form: str) -> None:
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
    rule, file = _rule(args), read_file(args)
    lookups = read_lookups(args.owners, args.rates, given_reading(args), file.notes)
    with naming(args.file):
        check_columns(rule, lookups, file.columns)
    job = Scan(file, rule, lookups, args.threads, args.scheduler)
    alerts = (build_alert(args.name, finding) for finding in _findings(job, args.count and not args.report))
    if args.cases or args.report:
        cases = ranked_cases(alerts, args.case_span, args.full_amount)
        if args.report:
            write_report(Path(args.report), cases, Path(args.file).name, file.table.num_rows, len(file.rejects))
            note(f"wrote {len(cases):,} cases to {args.report}")
        if args.cases:
            _print_cases(cases, args.cases)
    else:
        for alert in alerts:
            if not args.count:
                print_json(alert)
    if args.count:
        print_json(job.counts())
    sys.stdout.flush()
    for line in job.summary(bool(args.time_unit)):
        note(line)
