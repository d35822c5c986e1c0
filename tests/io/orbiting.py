"""The forest seen from orbit, with phases from exact ranges, and as its suppliers would store it.

None of the package's code is used. Points are solved for in latitude and longitude.
"""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
import pyproj
import rasterio

from tests.io import products
from tests.io.forest import GROUND, POLS, SHAPE, simulate

A, E2, C = 6378137.0, 0.00669437999014, 299792458.0
RADIUS, RATE, SPIN, INCLINATION = 7.0e6, 1.078e-3, 7.292e-5, np.radians(98)
NEAR, SPACING, INTERVAL, WAVELENGTH = 780e3, 4.0, 6e-4, 0.236
START = datetime.datetime(2021, 3, 4, 23, 59, 50)


def ecef(latitude, longitude, height):
    normal = A / np.sqrt(1 - E2 * np.sin(latitude) ** 2)
    radius, z = (
        (normal + height) * np.cos(latitude),
        (normal * (1 - E2) + height) * np.sin(latitude),
    )
    return np.stack([radius * np.cos(longitude), radius * np.sin(longitude), z], -1)


@dataclass
class Flight:
    """Three tracks over a plane that is `level` m high and rises by `tilt` away from the radar."""

    right: bool = True
    bistatic: bool = False
    tilt: float = 0.0
    level: float = 620.0
    node: float = 0.3  # the orbit's longitude
    phase: float = 0.8  # and the sensor's way along it

    def position(self, track, time):
        across, up, ahead = np.array([[0, 0, 0], [600, -250, 40], [-700, 600, -300]])[track]
        scale = (1 if self.right else -1) * (2 if self.bistatic else 1)
        angle = self.phase + RATE * time + ahead / RADIUS
        radius = RADIUS + abs(scale) * (up + 0.3 * track * time)
        x, y, z = radius * np.cos(angle), radius * np.sin(angle), scale * across
        y, z = (
            y * np.cos(INCLINATION) - z * np.sin(INCLINATION),
            y * np.sin(INCLINATION) + z * np.cos(INCLINATION),
        )
        turned = (x + 1j * y) * np.exp(1j * (self.node - SPIN * time))
        return np.stack([turned.real, turned.imag, z], -1)

    def velocity(self, track, time):
        return (self.position(track, time + 0.05) - self.position(track, time - 0.05)) / 0.1

    def _solve(self, time, slant, height):
        sensor, forward = self.position(0, time), self.velocity(0, time)
        forward /= np.linalg.norm(forward, axis=-1, keepdims=True)

        def misfit(angles):
            look = ecef(*angles, height(*angles)) - sensor
            return np.stack([np.linalg.norm(look, axis=-1) - slant, (look * forward).sum(-1)], -1)

        guess = sensor + np.cross(forward, sensor) * (0.065 if self.right else -0.065)
        x, y, z = np.moveaxis(guess, -1, 0)
        angles = np.array([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]) + 0 * slant
        if "centre" in vars(self):
            angles = np.reshape(self.centre, (2, 1, 1)) + 0 * angles
        for _ in range(6):
            steps = 1e-7 * np.eye(2)[..., None, None]
            jacobian = np.stack([misfit(angles + s) - misfit(angles) for s in steps], -1) / 1e-7
            angles -= np.moveaxis(
                np.linalg.solve(jacobian, misfit(angles)[..., None])[..., 0], -1, 0
            )
        return angles

    @cached_property
    def centre(self):
        return self._solve(np.zeros((1, 1)), np.full((1, 1), NEAR), lambda *_: self.level).ravel()

    def terrain(self, latitude, longitude):
        origin = ecef(*self.centre, 0)
        up = ecef(*self.centre, 1) - origin
        away = origin - self.position(0, 0.0)
        away -= (away @ up) * up
        distance = (ecef(latitude, longitude, 0) - origin) @ away / np.linalg.norm(away)
        return self.level + np.tan(self.tilt) * distance

    def place(self, above=0.0):
        """Latitude and longitude of what each sample holds at this height above the terrain."""
        assert self.centre is not None
        return self._solve(*self.samples(), lambda *a: self.terrain(*a) + above)

    def samples(self):
        """The time and slant range of each sample."""
        row, column = np.indices(SHAPE)
        return INTERVAL * row, NEAR + SPACING * column

    def closest(self, track, points):
        """When the track passes each point, and how far away."""
        time = np.zeros(SHAPE)
        for _ in range(8):
            velocity = self.velocity(track, time)
            ahead = ((points - self.position(track, time)) * velocity).sum(-1)
            time += ahead / 0.91 / (velocity**2).sum(-1)
        return time, np.linalg.norm(points - self.position(track, time), axis=-1)

    def ranges(self, above=0.0):
        """Half the path from the transmitter to each track's antenna, at its closest."""
        angles = self.place(above)
        points = ecef(*angles, self.terrain(*angles) + above)
        ranges = [self.closest(track, points)[1] for track in range(3)]
        return (np.array(ranges) + ranges[0]) / 2 if self.bistatic else np.array(ranges)

    @cached_property
    def slc(self):
        # Three exact ranges give all between: over 20 m, the cubic term is far below a micrometre.
        heights = GROUND + np.array([0, 10, 20])
        exact = np.array([self.ranges(z) for z in heights])
        terms = np.polyfit(heights, (exact - exact[0]).reshape(3, -1), 2).reshape(exact.shape)
        return simulate(phase=lambda z: 4 * np.pi / WAVELENGTH * (exact[0] + np.polyval(terms, z)))

    def start(self, track):
        return START + datetime.timedelta(days=0 if self.bistatic else 14 * track)

    def dem(self, path, geoid=0.0):
        """The terrain as a GeoTIFF of one arc second."""
        north, west = np.degrees(self.centre) + np.array([20, -20]) / 3600
        row, column = (np.indices((40, 40)) + 0.5) / 3600
        heights = self.terrain(np.radians(north - row), np.radians(west + column)) - geoid
        place = {
            "crs": "EPSG:4326",
            "transform": rasterio.Affine(1 / 3600, 0, west, 0, -1 / 3600, north),
        }
        return products.tiff(path, heights.astype("f4"), **place)


class MappedFlight(Flight):
    """The same, with its samples on a UTM grid of 5 x 10 m."""

    @cached_property
    def map(self):
        """The EPSG code, y and x."""
        latitude, longitude = np.degrees(self.centre)
        code = (32601 if latitude > 0 else 32701) + int((longitude + 180) % 360 // 6)
        x, y = pyproj.Transformer.from_crs(4326, code).transform(latitude, longitude)
        return code, round(y) - 5.0 * np.arange(SHAPE[0]), round(x) + 10.0 * np.arange(SHAPE[1])

    def samples(self):
        code, y, x = self.map
        angles = np.radians(pyproj.Transformer.from_crs(code, 4326).transform(*np.meshgrid(x, y)))
        return self.closest(0, ecef(*angles, self.terrain(*angles)))


def nisar(folder, flight, flattened=True):
    """RSLCs with half floats on the primary's grid or, for a `MappedFlight`, GSLCs."""
    files, mapped = [], isinstance(flight, MappedFlight)
    slc = flight.slc
    if mapped and flattened:
        slc = slc * np.exp(4j * np.pi / WAVELENGTH * flight.ranges())[:, None]
    for track, images in enumerate(slc):
        files.append(folder / f"pass{track}.h5")
        with h5py.File(files[-1], "w") as file:
            file["science/LSAR/identification/lookDirection"] = np.bytes_(
                "Right" if flight.right else "LEFT"
            )
            root = file.create_group(f"science/LSAR/{'GSLC' if mapped else 'RSLC'}")

            def timed(name, seconds, before, root=root, start=flight.start(track)):  # noqa: B008
                root[name] = seconds + before
                epoch = start - datetime.timedelta(seconds=before)
                root[name].attrs["units"] = np.bytes_(f"seconds since {epoch}")

            times = np.arange(-40.0, 50, 10)
            timed("metadata/orbit/time", times, 86390)
            root["metadata/orbit/position"] = flight.position(track, times)
            root["metadata/orbit/velocity"] = flight.velocity(track, times)
            band = root.create_group(f"{'grids' if mapped else 'swaths'}/frequencyA")
            if mapped:
                band["projection"], band["yCoordinates"], band["xCoordinates"] = flight.map
                band["centerFrequency"], band["rangeBandwidth"] = C / WAVELENGTH, 3e7
                band["mask"] = np.ones(SHAPE, "u1")
                flag = "metadata/processingInformation/parameters/topographicFlatteningApplied"
                root[flag] = np.bytes_(str(flattened))
                stored = images.astype("c8")
            else:
                timed("swaths/zeroDopplerTime", INTERVAL * np.arange(SHAPE[0]), 172790)
                band["slantRange"] = NEAR + SPACING * np.arange(SHAPE[1])
                band["processedCenterFrequency"] = C / WAVELENGTH
                band["processedRangeBandwidth"] = 3e7
                band["validSamplesSubSwath1"] = np.tile([0, SHAPE[1]], (SHAPE[0], 1))
                stored = np.empty(images.shape, [("r", "<f2"), ("i", "<f2")])
                stored["r"], stored["i"] = images.real, images.imag
            for pol, image in zip(POLS, stored, strict=True):
                band[pol] = image
    return files


def gamma(folder, flight, vectors=7, image_format="FCOMPLEX"):
    """Each resampled image has the primary's grid in its parameters, and its own state vectors."""
    files = []
    for track, pol in np.ndindex(3, 3):
        start = flight.start(track)
        seconds, times = (
            start.hour * 3600 + 59 * 60 + 50,
            10.0 * (np.arange(vectors) - vectors // 2),
        )
        entries = {
            "title": "a: b",
            "date": f"{start:%Y %m %d}",
            "start_time": f"{seconds:.6f}   s",
            "azimuth_line_time": f"{INTERVAL:e}   s",
            "range_samples": SHAPE[1],
            "azimuth_lines": SHAPE[0],
            "image_format": image_format,
            "image_geometry": "SLANT_RANGE",
            "center_latitude": f"{np.degrees(flight.centre[0])} degrees",
            "center_longitude": f"{np.degrees(flight.centre[1])} degrees",
            "range_pixel_spacing": f"{SPACING}   m",
            "near_range_slc": f"{NEAR}  m",
            "azimuth_angle": f"{90 if flight.right else -90}   degrees",
            "radar_frequency": f"{C / WAVELENGTH:.9e}  Hz",
            "chirp_bandwidth": "3.0e+07  Hz",
            "number_of_state_vectors": vectors,
            "time_of_first_state_vector": f"{seconds + times[0]:.6f}   s",
            "state_vector_interval": "10.000000   s",
        }
        for n, time in enumerate(times, start=1):
            for kind in ("position", "velocity"):
                values = getattr(flight, kind)(track, time)
                entries[f"state_vector_{kind}_{n}"] = (
                    " ".join(f"{v:.5f}" for v in values) + " m m m"
                )
        file = folder / f"pass{(2, 1, 3)[track]}_{POLS[pol]}.{'rslc' if track else 'slc'}"
        image = flight.slc[track, pol]
        if image_format == "SCOMPLEX":
            products.put(file, np.round(2000 * np.stack([image.real, image.imag], -1)), ">i2")
        else:
            products.put(file, image, ">c8")
        lines = [f"{key + ':':<28}{value}" for key, value in entries.items()]
        file.with_name(f"{file.name}.par").write_text("Image Parameter File\n\n" + "\n".join(lines))
        files.append(file)
    return files


def _element(name, attributes, inner=""):
    listed = "".join(
        f'<MDATTR name="{key}">{value}</MDATTR>\n' for key, value in attributes.items()
    )
    return f'<MDElem name="{name}">\n{listed}{inner}</MDElem>\n'


def snap(folder, flight, tags=("mst", "slv"), secondaries="Slave_Metadata"):
    """Bands are numbered through, as CreateStack does, and the secondaries listed in that order."""

    def stamp(track, seconds):
        time = flight.start(track) + datetime.timedelta(seconds=seconds)
        return f"{time:%d-%b-%Y %H:%M:%S.%f}".upper()

    notes, bands = [], []
    for track in range(3):
        vectors = ""
        for n, time in enumerate(np.arange(-8.0, 13)):
            state = {"time": stamp(track, time)}
            for kind, values in (("pos", flight.position), ("vel", flight.velocity)):
                state |= {f"{a}_{kind}": v for a, v in zip("xyz", values(track, time), strict=True)}
            vectors += _element(f"orbit_vector{n + 1}", state)
        attributes = {
            "PRODUCT": f"pass {track}",
            "antenna_pointing": "right" if flight.right else "left",
            "first_line_time": stamp(track, 0),
            "last_line_time": stamp(track, INTERVAL * (SHAPE[0] - 1)),
            "line_time_interval": INTERVAL,
            "range_spacing": SPACING,
            "slant_range_to_first_pixel": NEAR + 30 * track,
            "radar_frequency": C / WAVELENGTH / 1e6,
            "range_bandwidth": 30.0,
            "avg_scene_height": flight.level,
            "srgr_flag": 0,
            "coregistered_stack": 1,
            "bistatic_stack": int(flight.bistatic),
        }
        name = f"pass_{track}" if track else "Abstracted_Metadata"
        notes.append(_element(name, attributes, _element("Orbit_State_Vectors", {}, vectors)))
        for index, (pol, image) in enumerate(zip(POLS, flight.slc[track], strict=True)):
            tag = f"{tags[1]}{3 * track - 2 + index}" if track else tags[0]
            for part, values in (("i", image.real), ("q", image.imag)):
                bands.append(f"{part}_{pol}_{tag}_{flight.start(track):%d%b%Y}")
                products.envi(folder / "stack.data" / f"{bands[-1]}.img", values)
    described = "".join(
        f"<Spectral_Band_Info><BAND_NAME>{name}</BAND_NAME><DATA_TYPE>float32</DATA_TYPE>"
        "<NO_DATA_VALUE_USED>true</NO_DATA_VALUE_USED><NO_DATA_VALUE>0.0</NO_DATA_VALUE>"
        "</Spectral_Band_Info>\n"
        for name in (*bands, "Intensity_HH_mst_04Mar2021")
    )
    metadata = _element("metadata", {}, notes[0] + _element(secondaries, {}, "".join(notes[1:])))
    (folder / "stack.dim").write_text(
        '<?xml version="1.0" encoding="ISO-8859-1"?>\n<Dimap_Document>\n'
        f"<Raster_Dimensions><NCOLS>{SHAPE[1]}</NCOLS><NROWS>{SHAPE[0]}</NROWS></Raster_Dimensions>"
        f"<Image_Interpretation>{described}</Image_Interpretation>"
        f"<Dataset_Sources>{metadata}</Dataset_Sources></Dimap_Document>"
    )
    return folder / "stack.dim"


def resampled_by_snap(path, flight, rows, columns, slope=1.0):
    """Keep these slices of the stack as SNAP would: with new tie points, but the old spacings.

    slant_range_time rises by `slope` times as much as it should.
    """
    folder, text = path.with_suffix(".data"), path.read_text()
    for file in folder.glob("*.img"):
        products.envi(file, np.fromfile(file, ">f4").reshape(SHAPE)[rows, columns])
    (time, slant), place = flight.samples(), flight.place()
    points = ecef(*place, flight.terrain(*place))
    sight, up = flight.position(0, time) - points, ecef(*place, 1) - ecef(*place, 0)
    grids = {
        "latitude": np.degrees(place[0]),
        "longitude": np.degrees(place[1]),
        "slant_range_time": (NEAR + slope * (slant - NEAR)) * 2e9 / C,
        "incident_angle": np.degrees(np.arccos((sight * up).sum(-1) / slant)),
    }
    listed = ""
    for name, values in grids.items():
        nodes = values[rows, columns][::5, ::4]
        products.envi(folder / f"tie_point_grids/{name}.img", nodes)
        fields = {"TIE_POINT_GRID_NAME": name, "NROWS": len(nodes), "NCOLS": nodes.shape[1]}
        fields |= {"OFFSET_X": 0.5, "OFFSET_Y": 0.5, "STEP_X": 4, "STEP_Y": 5}
        inner = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
        listed += f"<Tie_Point_Grid_Info>{inner}</Tie_Point_Grid_Info>"
    time, slant = time[rows, columns], slant[rows, columns]
    first, last = (START + datetime.timedelta(seconds=s) for s in time[[0, -1], 0])
    stated = {
        "first_line_time": f"{first:%d-%b-%Y %H:%M:%S.%f}",
        "last_line_time": f"{last:%d-%b-%Y %H:%M:%S.%f}",
        "line_time_interval": np.copysign(INTERVAL, rows.step or 1),
        "slant_range_to_first_pixel": slant.min(),
    }
    for key, value in stated.items():
        text = re.sub(f'(?<="{key}">)[^<]*', str(value), text, count=1)
    for key, size in zip(("NROWS", "NCOLS"), time.shape, strict=True):
        text = re.sub(f"(?<=<{key}>)[^<]*", str(size), text)
    grids = f"<Tie_Point_Grids>{listed}</Tie_Point_Grids>"
    path.write_text(text.replace("<Dataset_Sources>", f"{grids}<Dataset_Sources>"))
    return path
