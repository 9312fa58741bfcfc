"""Run the benchmarks, and write their JSON and their table."""

import json
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from . import launches
from .cases import CASES
from .measure import Row, Timer, hardware

ROOT = Path(__file__).parents[1]
CHOICES = [*CASES, "launches"]


def figure(ratio: float) -> str:
    return f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"


def line(row: Row) -> str:
    ratio, span = figure(row.ratio), "–".join(map(figure, row.span or ()))
    times = "" if row.against.startswith("bytes") else "×"
    target = ""
    if row.target is not None:
        target = f"{'≤' if row.most else '≥'} {row.target:,g}{'' if row.met else ', **missed**'}"
    return f"| {row.work} | {row.measured} | {ratio}{times} {row.against} | {span} | {target} |"


def main() -> None:
    default = Path(os.environ.get("CRC_TORCH_DATA", ROOT.parent / "shared" / "data"))
    parser = ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--device", choices=("cpu", "cuda", "mps"), default="cpu")
    add("--dtype", choices=("float32", "float16", "bfloat16"), default="float32")
    add("--images", type=int, default=1000, help="how many segmentation maps")
    add("--size", type=int, default=352, help="their side")
    add("--rows", type=int, default=30000, help="how many hierarchical examples")
    add("--repeats", type=int, default=11)
    add("--only", nargs="+", choices=CHOICES, default=CHOICES)
    add("--data", type=Path, default=default, help="the real data; without it, data is generated")
    add("--out", type=Path, default=ROOT / "benchmarks" / "out")
    add("--docs", action="store_true", help="also put the table into docs/speed.md")
    options = parser.parse_args()
    name = f"{options.device}-{options.dtype}"
    options.dtype = getattr(torch, options.dtype)
    options.data = options.data if options.data.is_dir() else None
    options.out.mkdir(parents=True, exist_ok=True)

    if cases := [case for case in options.only if case in CASES]:
        time_cases(cases, name, options)
    if "launches" in options.only:
        lines = list(launches.table(options))
        print("", *lines, sep="\n")
        write_table(lines, "launches", options)


def time_cases(cases: list[str], name: str, options: Namespace) -> None:
    timer, rows = Timer(torch.device(options.device), options.repeats), []
    source = "real data" if options.data else "generated data"
    machine = f"{hardware(timer.device)}; {name}; {source}"
    lines = [
        f"Measured on {machine}.",
        "",
        "| work | cost | ratio | range | target |",
        "|---" * 5 + "|",
    ]
    print(*lines, sep="\n")
    for case in cases:
        torch.manual_seed(0)
        for row in CASES[case](timer, options):
            rows.append(row._asdict() | {"met": row.met})
            lines.append(line(row))
            print(lines[-1], flush=True)

    results = {"format_version": 1, "machine": machine, "arguments": sys.argv[1:], "rows": rows}
    (options.out / f"{name}.json").write_text(
        json.dumps(results | {"seconds": timer.samples}, indent=1)
    )
    write_table(lines, name, options)


def write_table(lines: list[str], name: str, options: Namespace) -> None:
    table = "\n".join(lines) + "\n"
    (options.out / f"{name}.md").write_text(table, "utf-8")
    if not options.docs:
        return
    page = ROOT / "docs" / "speed.md"
    start = f"<!-- {name} -->\n"
    end = f"<!-- /{name} -->\n"
    text = page.read_text("utf-8")
    if start not in text:
        text += f"\n## {name}\n\n{start}{end}"
    page.write_text(re.sub(f"(?s){start}.*{end}", lambda _: start + table + end, text), "utf-8")


if __name__ == "__main__":
    main()
