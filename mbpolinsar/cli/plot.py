"""`mbpolinsar plot`."""

from contextlib import ExitStack
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mbpolinsar.cli.options import KeepLayover
from mbpolinsar.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Kind(StrEnum):
    OVERVIEW = "overview"
    ENTROPY = "entropy"
    BACKSCATTER = "backscatter"
    HISTOGRAM = "histogram"
    TRANSECT = "transect"
    COHERENCE = "coherence"
    REGION = "region"
    SECTION = "section"
    PROFILE = "profile"


_OF_STACKS = {Kind.COHERENCE, Kind.REGION}
_OF_SEVERAL = {Kind.HISTOGRAM, Kind.TRANSECT}
_VERTICAL = {Kind.SECTION, Kind.PROFILE}
_OF_TOMOGRAPHY = {
    "window",
    "method",
    "heights",
    "lidar",
    "lidar_column",
    "lidar_crs",
    "keep_layover",
}
# The flags that each kind of figure reads.
_FLAGS = {
    Kind.HISTOGRAM: {"variable"},
    Kind.TRANSECT: {"variable", "azimuth", "range"},
    Kind.COHERENCE: {"window", "pair", "channels"},
    Kind.REGION: {"window", "pair", "azimuth", "range"},
    Kind.SECTION: {"azimuth", "range", "channels", *_OF_TOMOGRAPHY},
    Kind.PROFILE: {"azimuth", "range", "channels", *_OF_TOMOGRAPHY},
}


def command(
    files: Annotated[
        list[Path], Argument(help="A stack, a result, both, a tomogram, or several results.")
    ],
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .png, .pdf, .svg or .jpg.", show_default="FILE-KIND.png"),
    ] = None,
    kind: Annotated[
        Kind | None,
        Option(
            metavar="KIND",
            case_sensitive=False,
            show_default="overview; histogram of several results; section of a stack and its fit",
            help="Of results: overview, entropy, backscatter, histogram, transect. "
            "Of a stack: overview, coherence, region. "
            "Of a stack, a stack and its result, or a tomogram: section, profile.",
        ),
    ] = None,
    variable: Annotated[
        str | None, Option(help="For histogram and transect.", show_default="height")
    ] = None,
    azimuth: Annotated[int | None, Option(help="The row of a line or a cell.")] = None,
    column: Annotated[int | None, Option("--range", help="The column of a line or a cell.")] = None,
    window: Annotated[
        str | None, Option(metavar="AxR", help="For figures of a stack alone.")
    ] = None,
    pair: Annotated[str | None, Option(metavar="I,J", help="Their two tracks, from 0.")] = None,
    channels: Annotated[
        str | None, Option(help="For coherence, section and profile, such as HV,HH-VV.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="For section and profile: capon or beamforming.")
    ] = None,
    heights: Annotated[
        str | None, Option(metavar="LOW:HIGH:STEP", help="Their heights, in metres.")
    ] = None,
    lidar: Annotated[
        list[Path] | None,
        Option(help="Canopy heights to draw on them: shots, a folder or a raster. Repeatable."),
    ] = None,
    lidar_column: Annotated[
        str | None, Option(metavar="NAME", help="Its heights, such as rh98.", show_default="height")
    ] = None,
    lidar_crs: Annotated[
        str | None, Option(metavar="CRS", help="The system of its X and Y, such as EPSG:32632.")
    ] = None,
    keep_layover: KeepLayover = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing figure.")] = False,
) -> None:
    """Draw a stack, a result or a section through both, or compare several results."""
    from mbpolinsar.io.atomic import check_output, replacing
    from mbpolinsar.io.native import open_dataset

    flags = {
        "variable": variable,
        "azimuth": azimuth,
        "range": column,
        "window": window,
        "pair": pair,
        "channels": channels and channels.replace(",", " ").split(),
        "method": method,
        "heights": heights,
        "lidar": lidar or None,
        "lidar_column": lidar_column,
        "lidar_crs": lidar_crs,
        "keep_layover": keep_layover or None,
    }
    options = {name: value for name, value in flags.items() if value is not None}
    # Results of one name in different folders are told apart by their paths.
    distinct = len({path.name for path in files}) == len(files)
    with ExitStack() as opened:
        datasets = {
            path.name if distinct else str(path): opened.enter_context(open_dataset(path))
            for path in files
        }
        kind = kind or _default_kind([_role(dataset) for dataset in datasets.values()], len(files))
        for name in sorted(options.keys() - _FLAGS.get(kind, set())):
            kinds = " or ".join(other for other, names in _FLAGS.items() if name in names)
            raise InputError(f"{_flag(name)} does not apply to {kind}. Use it with --kind {kinds}.")
        if len(files) > 1 and kind not in _OF_SEVERAL | _VERTICAL:
            raise InputError(f"--kind {kind} shows one file. Several need histogram or transect.")
        output = output or files[0].absolute().with_name(f"{files[0].absolute().stem}-{kind}.png")
        if output.suffix.lower() not in _FORMATS:
            raise InputError(f"{output} names no kind of figure. End it in {', '.join(_FORMATS)}.")
        inputs = [*files, *(lidar or ())]
        check_output(output, overwrite, inputs)
        figure = _figure(kind, datasets, options)
    with replacing(output, overwrite, inputs) as temporary:
        figure.savefig(temporary, dpi=130)
    print(f"Wrote {output}.")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _role(dataset: "xr.Dataset") -> str:
    if {"slc", "covariance"} & {str(key).lower() for key in dataset.data_vars}:
        return "stack"
    return "tomogram" if "power" in dataset and "vertical_ambiguity" in dataset.attrs else "result"


def _default_kind(roles: list[str], files: int) -> Kind:
    if sorted(roles) in (["tomogram"], ["result", "stack"]):
        return Kind.SECTION
    return Kind.OVERVIEW if files == 1 else Kind.HISTOGRAM


def _vertical(kind: Kind, datasets: dict[str, "xr.Dataset"], options: dict[str, Any]) -> "Figure":
    from mbpolinsar import plot
    from mbpolinsar.pipeline.sections import cut_tomogram, section

    if ({"azimuth", "range"} <= options.keys()) != (kind == Kind.PROFILE):
        raise InputError(
            "A section follows one row or one column: give --azimuth or --range. "
            "--kind profile shows one cell, and needs both."
        )
    given = {_role(dataset): dataset for dataset in datasets.values()}
    roles = sorted(map(_role, datasets.values()))
    if roles == ["tomogram"]:
        for name in sorted(options.keys() & _OF_TOMOGRAPHY):
            raise InputError(f"{_flag(name)} needs a stack and its result, not a tomogram.")
        found = cut_tomogram(given["tomogram"], **options)
    elif roles in (["stack"], ["result", "stack"]):
        found = section(given["stack"], given.get("result"), **options)
    else:
        raise InputError(f"--kind {kind} needs a stack, a stack and its result, or a tomogram.")
    if "lidar" in found.attrs:
        print(f"{found.attrs['lidar']}.")
    draw = plot.plot_section if kind == Kind.SECTION else plot.plot_cell_profile
    return draw(found, title=", ".join(datasets))


def _figure(kind: Kind, datasets: dict[str, "xr.Dataset"], options: dict[str, Any]) -> "Figure":
    from mbpolinsar import plot
    from mbpolinsar.numerics.kernel_cache import keep_compiled_kernels

    keep_compiled_kernels()
    if kind in _VERTICAL:
        return _vertical(kind, datasets, options)
    for name, dataset in datasets.items():
        is_stack = _role(dataset) == "stack"
        if kind != Kind.OVERVIEW and is_stack != (kind in _OF_STACKS):
            wanted = "the result of a fit" if is_stack else "a stack"
            raise InputError(f"--kind {kind} needs {wanted}, which {name} is not.")
    if kind == Kind.HISTOGRAM:
        return plot.plot_height_histograms(datasets, **options)
    if kind == Kind.TRANSECT:
        return plot.plot_transects(datasets, **options)
    if kind == Kind.COHERENCE:
        return plot.plot_coherence_maps(dataset, **options)
    if kind == Kind.REGION:
        if not {"azimuth", "range"} <= options.keys():
            raise InputError("--kind region shows one sample: give its --azimuth and --range.")
        return plot.plot_coherence_region(dataset, **options)
    if kind == Kind.ENTROPY:
        return plot.plot_entropy_alpha(dataset, title=name)
    if kind == Kind.BACKSCATTER:
        return plot.plot_backscatter(dataset, title=name)
    if dataset.attrs.get("method") == "sweep":
        return plot.plot_sweep(dataset)
    return (plot.plot_stack if is_stack else plot.plot_result)(dataset, title=name)
