"""`python -m benchmarks [NAME…]` prints a Markdown table. It fails on a wrong count, not on a missed target."""

import argparse
import subprocess
import tempfile
from pathlib import Path

from benchmarks import accuracy, files, graphs, queue, release, scale, service, streams, sweeps
from benchmarks.measure import MissingError, Row
from benchmarks.plot import bar_chart
from tests.support import RINGWATCH

_BESIDE_PEERS = (streams.baseline, streams.ratio, streams.sparse, streams.snapml, graphs.boost, graphs.libraries)
_OTHERS = (graphs.engines, graphs.stealing, graphs.torus, graphs.gpu, service.throughput, service.latency, service.soak)
_BESIDE_1_0 = (release.daemon, release.listing, release.busy, release.heavy, release.heaviest)
_BENCHMARKS = (
    *_BESIDE_PEERS,
    *_BESIDE_1_0,
    *_OTHERS,
    scale.window,
    scale.hub,
    files.files,
    files.largest,
    scale.startup,
    graphs.traffic,
    queue.queue,
    sweeps.planted,
    accuracy.ranking,
)


def main() -> None:
    by_name = {benchmark.__name__: benchmark for benchmark in _BENCHMARKS}
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(by_name)}")
    parser.add_argument("--plot", type=Path, metavar="FILE.svg")
    args = parser.parse_args()
    if unknown := set(args.names) - set(by_name):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    subprocess.run([RINGWATCH, "compile"], check=True, capture_output=True)
    print("| work | ringwatch | beside | result | target |\n|---|---|---|---|---|")
    plotted = []
    for name in args.names or by_name:
        with tempfile.TemporaryDirectory() as folder:
            try:
                for row in by_name[name](Path(folder)):
                    print(row, flush=True)
                    plotted += [row] * (by_name[name] in _BESIDE_PEERS)
            except MissingError as error:
                print(Row(name, "not run", f"missing: {error}"), flush=True)
    if args.plot:
        args.plot.write_text(bar_chart(plotted), "utf-8")


if __name__ == "__main__":
    main()
