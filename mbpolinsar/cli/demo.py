"""`mbpolinsar demo`."""

import time
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from mbpolinsar.cli.running import starting

if TYPE_CHECKING:
    import xarray as xr

_WINDOW = 11
_SPACING = 2.0  # m between samples
_SECTION_ROW = 22  # through three stands and a field
_EDGE = 2.0  # m of true height within one window


def command(
    context: Context,
    folder: Annotated[
        Path, Option("--output", "-o", metavar="DIR", help="Where to write; created if need be.")
    ] = Path(),
    method: Annotated[
        str, Option(metavar="NAME", help="The method; two-layer is quicker to compile.")
    ] = "auto",
) -> None:
    """Simulate a forest, fit it, and compare with the truth. No file is ever replaced."""
    started = time.monotonic()
    with starting(context):
        import numpy as np

        from mbpolinsar.cli.report import fit_summary
        from mbpolinsar.invert.registry import method_named
        from mbpolinsar.io.atomic import check_output, replacing
        from mbpolinsar.io.native import write_dataset
        from mbpolinsar.pipeline import fit, section
        from mbpolinsar.plot.panels import PanelGrid
        from mbpolinsar.plot.result import result_panels
        from mbpolinsar.plot.section import draw_section
        from mbpolinsar.simulate import demo_scene

    method_named(method.lower())
    folder.mkdir(parents=True, exist_ok=True)
    check_output(_unused_names(folder)[0])
    stack = demo_scene((120, 160))
    for dim, name in (("azimuth", "azimuth"), ("range", "ground range")):
        metres = _SPACING * np.arange(stack.sizes[dim])
        stack.coords[dim] = dim, metres, {"units": "m", "long_name": name}
    print(
        f"Simulated {stack.sizes['track']} quad-pol tracks of {stack.sizes['azimuth']}x"
        f"{stack.sizes['range']} samples. Fitting; the first run also compiles.",
        flush=True,
    )
    result = fit(stack, method=method, window=_WINDOW)
    print(fit_summary(result), _errors(result), sep="\n")
    grid = PanelGrid(result)
    figure = grid.figure(
        result_panels(grid, result, None),
        4,
        f"Simulated forest, method {result.attrs['method']}. "
        "The errors are those of all cells, with the edges of stands.",
        below=3.2,
    )
    draw_section(figure.subfigs[1], section(stack, result, _SECTION_ROW, channels="HH"))
    result_path, figure_path = _unused_names(folder)
    write_dataset(result, result_path)
    with replacing(figure_path) as temporary:
        # Laying out first spares savefig a trial drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(temporary)
    print(
        f"Wrote {result_path} and {figure_path} in {time.monotonic() - started:.1f} s. "
        f"Device: {result.attrs['device']}."
    )


def _unused_names(folder: Path) -> tuple[Path, Path]:
    """demo.nc and demo.png, or else demo-2, demo-3 and so on."""
    stems = (folder / ("demo" if number == 1 else f"demo-{number}") for number in count(1))
    pairs = ((stem.with_suffix(".nc"), stem.with_suffix(".png")) for stem in stems)
    return next(pair for pair in pairs if not any(p.exists() or p.is_symlink() for p in pair))


def _errors(result: "xr.Dataset") -> str:
    import numpy as np
    from scipy.ndimage import maximum_filter, minimum_filter

    height = result["true_height"].values
    one_parcel = maximum_filter(height, _WINDOW) - minimum_filter(height, _WINDOW) < _EDGE
    groups = {
        "inside stands": one_parcel & (height > 0),
        "bare fields": one_parcel & (height == 0),
        "all, with edges": np.ones_like(one_parcel),
    }
    lines = [f"{'RMSE against the truth':<24}" + "".join(f"{name:>17}" for name in groups)]
    for name, title in (("height", "height"), ("ground_height", "terrain")):
        if name in result:
            squares = (result[name] - result[f"true_{name}"]).values ** 2
            figures = (np.sqrt(np.nanmean(squares[cells])) for cells in groups.values())
            lines.append(f"  {title:<22}" + "".join(f"{figure:>15.2f} m" for figure in figures))
    return "\n".join(lines)
