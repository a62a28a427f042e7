// The part of tuckerstream.codec._kernels that writes tiles and corrections, and reads any codec.
#include "bindings.hpp"
#include "corrections.hpp"
#include "tiled/encoder.hpp"
#include "tiled/reader.hpp"
#include "tucker.hpp"

namespace tuckerstream {
namespace {

StoredFactor stored_of(const std::optional<FactorParts> &parts) {
  return parts ? StoredFactor(factor_of(*parts)) : std::nullopt;
}

View view_of(const py::array &step) {
  const py::dtype type = step.dtype();
  if (type.kind() != 'f' || (type.itemsize() != 4 && type.itemsize() != 8))
    throw py::type_error("not float32 or float64");
  return {static_cast<const char *>(step.data()),
          shape_of(step),
          {step.strides(), step.strides() + step.ndim()},
          type.itemsize() == 4,
          type.byteorder() == (PY_LITTLE_ENDIAN ? '>' : '<')};
}

// Frees each piece as soon as it is copied.
py::bytes joined(std::vector<Bytes> pieces) {
  size_t size = 0;
  for (const Bytes &piece : pieces) size += piece.size();
  py::bytes whole(nullptr, size);
  char *next = PyBytes_AS_STRING(whole.ptr());
  for (Bytes &piece : pieces) next = std::copy(piece.begin(), piece.end(), next), piece = Bytes();
  return whole;
}

// A reader with what must outlive it, and its shape.
struct OpenSegment {
  py::buffer payload;
  Shape shape;
  bool float32;
  std::unique_ptr<Reader> reader;

  // Whether floats hold its values exactly, which halves the memory that a read must go through.
  bool reads_floats() const {
    constexpr int64_t kSafeExponent = 30;  // far from a float's overflow and underflow
    const auto *found = dynamic_cast<const TiledReader *>(reader.get());
    return float32 || (found && !found->header.tiling.doubles &&
                       std::abs(found->header.exponent) <= kSafeExponent);
  }

  TiledReader &tiled() const {
    auto *found = dynamic_cast<TiledReader *>(reader.get());
    if (!found || found->header.tiling.streamwise) throw py::type_error("the segment is not tiled");
    return *found;
  }
};

using Positions = py::array_t<int64_t, py::array::c_style | py::array::forcecast>;

Selection selection_of(const OpenSegment &segment, const std::vector<Positions> &axes) {
  Selection selection;
  if (axes.size() != segment.shape.size()) throw py::value_error("one list of positions per axis");
  for (const Positions &axis : axes) {
    const Shape &own = selection.emplace_back(axis.data(), axis.data() + axis.size());
    if (own.empty() || own[0] < 0 || own.back() >= segment.shape[selection.size() - 1] ||
        std::adjacent_find(own.begin(), own.end(), std::greater_equal<>()) != own.end())
      throw py::value_error("positions must ascend within the segment");
  }
  return selection;
}

void *room_for(py::array &out, int64_t cells, bool float32) {
  if (!(out.flags() & py::array::c_style) || out.nbytes() != cells * (float32 ? 4 : 8))
    throw py::value_error("the array does not fit the selection");
  return out.mutable_data();
}

void read_into(OpenSegment &segment, const std::vector<Positions> &axes, py::array out,
               int threads) {
  const Selection selection = selection_of(segment, axes);
  const bool float32 = segment.reads_floats();
  const Cells cells{room_for(out, cells_in(selection), float32), float32};
  without_gil(
      [&] { segment.reader->read(selection, Steps(cells, selection, std::max(threads, 1))); });
}

}  // namespace

void define_tiled(py::module_ &module) {
  module.attr("LANES") = kLanes;
  module.attr("MAX_TILED_STEPS") = kMaxTiledSteps;
  module.def("restore_square", [](const std::optional<FactorParts> &parts, int64_t length) {
    const StoredFactor stored = stored_of(parts);
    if (!is_square(stored, length)) throw py::value_error("the factor is not square");
    return to_python(restored(stored, length), {length, length});
  });

  py::class_<PackedStep, std::shared_ptr<PackedStep>>(module, "PackedStep", py::module_local())
      .def_readonly("squares", &PackedStep::squares)
      .def_property_readonly("nbytes", &PackedStep::bytes);

  py::class_<Projector, std::shared_ptr<Projector>>(module, "Projector", py::module_local())
      .def(py::init([](const Shape &shape, const Shape &tiles, int64_t lane_axis, bool streamwise,
                       bool doubles, const std::vector<std::optional<FactorParts>> &factors) {
        Tiling tiling;
        tiling.shape = shape, tiling.tiles = tiles;
        tiling.lane_axis = lane_axis, tiling.streamwise = streamwise, tiling.doubles = doubles;
        for (const auto &parts : factors) tiling.factors.push_back(stored_of(parts));
        return std::make_shared<Projector>(std::move(tiling));
      }))
      .def_property_readonly("slack", &Projector::slack)
      .def_property_readonly("shape", [](const Projector &self) { return self.tiling.shape; })
      .def_property_readonly("tiles", [](const Projector &self) { return self.tiling.tiles; })
      .def_property_readonly("streamwise",
                             [](const Projector &self) { return self.tiling.streamwise; })
      .def_property_readonly(
          "lanes", [](const Projector &self) { return self.tiling.cuts.back().extent(0); })
      .def_property_readonly("rows", [](const Projector &self) { return self.first_rows.back(); })
      .def("project", [](const Projector &self, const py::array &step, int64_t exponent,
                         int64_t offset, int threads) {
        const View view = view_of(step);
        auto packed = without_gil(
            [&] { return std::make_shared<PackedStep>(self.project(view, exponent, threads)); });
        packed->exponent += offset;
        return packed;
      });

  using Packed = std::vector<std::shared_ptr<PackedStep>>;
  py::class_<WindowEncoder>(module, "WindowEncoder", py::module_local())
      .def(py::init([](std::shared_ptr<Projector> projector, const Packed &steps, int64_t exponent,
                       int64_t columns) {
        return without_gil([&] {
          return WindowEncoder::create(projector, {steps.begin(), steps.end()}, exponent, columns);
        });
      }))
      .def("gram",
           [](const WindowEncoder &self) {
             return to_python(without_gil([&] { return self.gram(); }),
                              {self.steps(), self.steps()});
           })
      .def("sample",
           [](const WindowEncoder &self) {
             std::vector<double> values = self.sample();
             const auto columns = static_cast<int64_t>(values.size()) / self.steps() / kLanes;
             return to_python(std::move(values), {self.steps(), kLanes, columns});
           })
      .def("merge",
           [](WindowEncoder &self, const FactorParts &even, const FactorParts &odd) {
             MergedFactors factors{factor_of(even), factor_of(odd)};
             without_gil([&] { self.merge(std::move(factors)); });
           })
      .def("trial",
           [](const WindowEncoder &self, const Input &columns, const Shape &scales, int64_t delta) {
             const std::vector<double> values(columns.data(), columns.data() + columns.size());
             auto outcome = without_gil([&] { return self.trial(values, scales, delta); });
             return py::make_tuple(to_python(std::move(outcome.squares), {self.steps()}),
                                   outcome.bits);
           })
      .def("begin",
           [](WindowEncoder &self, const std::optional<FactorParts> &time, const Shape &scales,
              int64_t tiles_in_group) {
             return self.begin(stored_of(time), scales, tiles_in_group);
           })
      .def("encode",
           [](WindowEncoder &self, const Shape &groups, int64_t delta, int64_t counted,
              int threads) {
             return to_python(
                 without_gil([&] { return self.encode(groups, delta, counted, threads); }),
                 {static_cast<int64_t>(groups.size()), self.steps()});
           })
      .def("finish", [](WindowEncoder &self) {
        std::vector<Bytes> pieces = without_gil([&] { return self.finish(); });
        const size_t header = pieces[0].size();
        return py::make_tuple(joined(std::move(pieces)), header);
      });

  using Limits = std::tuple<double, double, bool, bool, double, bool>;
  module.def("correct", [](const py::buffer &base, const std::vector<py::array> &steps,
                           const std::vector<Limits> &limits, std::optional<int64_t> knee,
                           double marker, double unit) {
    const View first = view_of(steps.at(0));
    Shape shape = first.shape;
    shape.insert(shape.begin(), static_cast<int64_t>(steps.size()));
    std::vector<const void *> cells;
    std::vector<CellBound> bounds;
    for (const py::array &step : steps) {
      const View view = view_of(step);
      if (view.shape != first.shape || view.float32 != first.float32 || view.swapped ||
          !(step.flags() & py::array::c_style))
        throw py::value_error("the steps must be C-ordered, and of one shape and type");
      const auto [absolute, relative, range, zeros, rms, sum] = limits.at(cells.size());
      cells.push_back(view.data), bounds.push_back({absolute, relative, range, zeros, rms, sum});
    }
    const Span payload = span_of(base);
    Correcting done = without_gil(
        [&] { return correct(payload, shape, first.float32, knee, marker, cells, bounds, unit); });
    return py::make_tuple(to_python(done.payload), to_python(std::move(done.errors), {shape[0]}));
  });
  module.def("compand", [](const py::array &step, int64_t knee, bool float32) {
    const View view = view_of(step);
    if (view.swapped || !(step.flags() & py::array::c_style))
      throw py::value_error("the step must be C-ordered");
    py::array values(float32 ? py::dtype::of<float>() : py::dtype::of<double>(), view.shape);
    const Cells out{values.mutable_data(), float32};
    without_gil([&] { compand(view.data, view.float32, volume(view.shape), knee, out); });
    return values;
  });
}

void define_readers(py::module_ &module) {
  module.def("base_of", [](const py::buffer &payload, int64_t steps, bool float32) {
    const Span whole = span_of(payload);
    const auto [base, companded] = base_of(whole, steps, float32);
    return py::make_tuple(base.data - whole.data, companded);
  });
  py::class_<OpenSegment>(module, "Reader", py::module_local())
      .def(py::init([](const py::buffer &payload, const Shape &shape, bool float32) {
        const Span span = span_of(payload);
        return OpenSegment{payload, shape, float32,
                           without_gil([&] { return open_reader(span, shape, float32); })};
      }))
      .def("read", read_into)
      .def_property_readonly("reads_floats", &OpenSegment::reads_floats)
      .def_property_readonly("nbytes", [](const OpenSegment &self) { return self.reader->bytes(); })
      .def("trimmed",
           [](const OpenSegment &self, const std::vector<std::pair<int64_t, int64_t>> &sides) {
             Region region;
             for (const auto &[first, end] : sides) region.push_back({first, end});
             const Region all = all_of(self.shape);
             if (!std::equal(region.begin(), region.end(), all.begin(), all.end(),
                             [](Range side, Range whole) {
                               return side.count() > 0 && side.within(whole) == side;
                             }))
               throw py::value_error("the box must lie within the segment");
             return to_python(without_gil([&] { return self.reader->trimmed(region); }));
           })
      .def(
          "tucker_model",
          [](const OpenSegment &self) {
            const auto *found = dynamic_cast<const TuckerReader *>(self.reader.get());
            if (!found) throw py::type_error("the segment is no model over whole axes");
            py::list factors;
            for (const Factor &factor : found->segment.factors)
              factors.append(to_python(std::vector(factor.values), {factor.rank(), factor.length}));
            return py::make_tuple(
                found->segment.exponent,
                to_python(std::vector(found->segment.core), found->segment.ranks()), factors);
          })
      .def("tiled_factors",
           [](const OpenSegment &self) {
             const TiledReader &reader = self.tiled();
             const Tiling &tiling = reader.header.tiling;
             py::list factors;
             for (size_t k = 0; k < tiling.factors.size(); ++k) {
               const int64_t length = tiling.factor_lengths[k];
               factors.append(to_python(restored(tiling.factors[k], length), {length, length}));
             }
             return py::make_tuple(
                 reader.header.exponent, tiling.tiles,
                 to_python(std::vector(reader.time), {self.shape[0], self.shape[0]}), factors);
           })
      .def("tile_core", [](const OpenSegment &self, const Shape &index) {
        TiledReader &reader = self.tiled();
        const Tiling &tiling = reader.header.tiling;
        int64_t number = 0;
        Shape shape(1 + tiling.axes.size());
        for (size_t k = 0; k < tiling.axes.size(); ++k) {
          const int64_t tile = index.at(tiling.axes[k]);
          if (tile < 0 || tile >= tiling.cuts[k].tiles) throw py::index_error("no such tile");
          number = number * tiling.cuts[k].tiles + tile;
          shape[1 + tiling.axes[k]] = tiling.cuts[k].extent(tile);
        }
        auto core = without_gil([&] { return reader.core(number); });
        shape[0] = core.second;
        return to_python(std::move(core.first), shape);
      });
}

}  // namespace tuckerstream
