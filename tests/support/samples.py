"""Small files in other people's formats, written by their own libraries."""

import adios2
import h5py
import netCDF4
import numpy as np

from tuckerstream.sources import Request, Source

DAYS = {"units": "days since 2000-01-01", "calendar": "360_day"}


def waves(steps=6, shape=(5, 7), dtype=np.float64, phase=0.0):
    """A smooth field, time first, in which no two steps or axes look alike."""
    axes = np.meshgrid(*(np.arange(n) for n in (steps, *shape)), indexing="ij")
    angle = sum(axis * 0.9 / (k + 2) for k, axis in enumerate(axes))
    return (10 + np.sin(angle + phase) + 0.1 * axes[0]).astype(dtype)


def write_netcdf(path, variables, attrs=(), unlimited=(), form="NETCDF4", **options):
    """`variables` maps each name to (dims, stored values) or (dims, stored values, attrs)."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.setncatts(dict(attrs))
        for name, (dims, values, *rest) in variables.items():
            values, own = np.asarray(values), dict(*rest)
            for dim, size in zip(dims, values.shape, strict=True):
                home, _, short = dim.rpartition("/")
                group = file.createGroup(home) if home else file
                if short not in group.dimensions:
                    group.createDimension(short, None if dim in unlimited else size)
            variable = file.createVariable(
                name,
                str if values.dtype.kind == "U" else values.dtype,
                [dim.rpartition("/")[2] for dim in dims],
                fill_value=own.pop("_FillValue", None),
                **options,
            )
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def write_ocean(path, steps=6, first=0, **options):
    """A CF file with a land mask, bounds, a grid mapping and a calendar of its own."""
    days = 30.0 * np.arange(first, first + steps)
    sst = waves(first + steps, (12, 16), np.float32)[first:]
    sst[:, :3, :4] = 1e20
    described = {"units": "K", "grid_mapping": "crs", "coordinates": "lead depth"}
    variables = {
        "sst": (("time", "lat", "lon"), sst, {"_FillValue": np.float32(1e20), **described}),
        "time": (("time",), days + 15, DAYS | {"bounds": "time_bnds"}),
        "time_bnds": (("time", "nv"), np.stack([days, days + 30], 1)),
        "lat": (("lat",), np.linspace(-55, 55, 12, dtype="f4"), {"units": "degrees_north"}),
        "lon": (("lon",), np.linspace(0, 337.5, 16), {"units": "degrees_east"}),
        "lead": (("time",), np.arange(first, first + steps, dtype="i4")),
        "depth": ((), 0.5, {"units": "m"}),
        "crs": ((), np.int32(0), {"grid_mapping_name": "latitude_longitude"}),
    }
    write_netcdf(path, variables, {"title": "Océan"}, ("time",), **options)
    return sst


def write_hdf5(path, arrays, attrs=(), **options):
    """`attrs` maps "key" or "owner/key" to a value."""
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options if np.ndim(values) else {})
        for name, value in dict(attrs).items():
            owner, _, key = name.rpartition("/")
            file[owner or "/"].attrs[key] = value
    return path


def write_bp(path, steps, attrs=(), engine="BP5"):
    library = adios2.Adios()
    io = library.declare_io("sample")
    io.set_engine(engine)
    with adios2.Stream(io, str(path), "w") as stream:
        for arrays in steps:
            stream.begin_step()
            for name, values in arrays.items():
                stream.write(name, np.array(values, order="C") if np.ndim(values) else values)
            for name, value in dict(attrs).items():
                stream.write_attribute(name, value)
            stream.end_step()
    return path


class Loaded:
    """All that a `Source` makes of some files."""

    def __init__(self, *paths, **request):
        messages = []
        with Source(paths, Request(**request), lambda *told: messages.append(told)) as source:
            self.source, self.fields, self.times = source, source.fields, source.times
            self.statics = {name: source.read_static(name) for name in source.statics}
            self.steps = {
                name: [source.read(name, step) for step in range(len(source))]
                for name in source.fields
            }
        self.told = "\n".join(f"{kind}: {message}" for kind, message in messages)

    def __getitem__(self, name):
        return np.stack([values for values in self.steps[name] if values is not None])
