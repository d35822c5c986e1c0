"""`mbpolinsar info`: can this stack work, or how did this fit go?"""

import dataclasses
import json
from pathlib import Path
from typing import Annotated, Any

import typer


def command(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A stack, a result or a tomogram.")],
    window: Annotated[
        str | None,
        typer.Option(metavar="AxR", help="Measure with this window, not the default of fit."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check a stack's baselines, coherence, looks and phases; or summarise an output."""
    from mbpolinsar.cli.report import fit_summary, notes_table
    from mbpolinsar.cli.tomogram import tomogram_summary
    from mbpolinsar.diagnosis.report import layer_percentiles, layer_table, warning_lines
    from mbpolinsar.io import open_dataset

    with open_dataset(path) as dataset:
        attrs = dataset.attrs
        warnings = str(attrs.get("warnings", "")).splitlines()
        if attrs.get("method") == "sweep":
            from mbpolinsar.sweep.result import summarise
            from mbpolinsar.sweep.table import sweep_table

            print_json(summarise(dataset)) if as_json else typer.echo(sweep_table(dataset))
        elif "method" in attrs and ("status" in dataset or "vertical_ambiguity" in attrs):
            if as_json:
                settings = {key: attrs[key] for key in ("method", "window", "stride")}
                percentiles = layer_percentiles(dataset)
                print_json(settings | {"percentiles": percentiles, "warnings": warnings})
            else:
                heads = [fit_summary, notes_table] if "status" in dataset else [tomogram_summary]
                parts = [
                    *(part(dataset) for part in (*heads, layer_table)),
                    warning_lines(warnings),
                ]
                typer.echo("\n\n".join(filter(None, parts)))
        else:
            return _survey(path, window, as_json)
    if window is not None:
        typer.echo(f"Warning: --window has no effect, since {path} is not a stack.", err=True)


def _survey(path: Path, window: str | None, as_json: bool) -> None:
    from mbpolinsar.diagnosis import diagnose
    from mbpolinsar.diagnosis.report import stack_report
    from mbpolinsar.io import open_stack

    with open_stack(path) as stack:
        found = diagnose(stack, window)
        if as_json:
            sign = found.sign_votes.verdict if found.sign_votes else "unchecked"
            print_json(dataclasses.asdict(found) | {"kz_sign": sign})
        else:
            typer.echo(stack_report(stack, found))


def print_json(values: dict[str, Any]) -> None:
    """Print `values` as strict JSON, with null for NaN and infinity."""
    typer.echo(json.dumps(json.loads(json.dumps(values), parse_constant=lambda _: None), indent=2))
