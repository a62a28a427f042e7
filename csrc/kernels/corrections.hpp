// A payload of another codec, and what makes it keep the bounds of cells, layers and sums.
#pragma once

#include <array>
#include <optional>

#include "reader.hpp"

namespace tuckerstream {

// What one step, or one layer of it, must keep.
struct CellBound {
  double absolute, relative;  // a cell may be off by the larger; infinity and 0 for no limit
  bool keep_range, keep_zeros;
  double rms;  // that the bound on the norm allows, or infinity
  bool keep_sum = false;
};

struct Correcting {
  Bytes payload;               // but for the base, which follows it
  std::vector<double> errors;  // the norm of each step's, as read, over `unit`
};

// Measures what `base` decodes to against `steps`, which are C-ordered, and corrects it. With a
// `knee`, the base holds companded values. Cells that are NaN or equal `marker` are missing. The
// norms are only measured, since the boxes of a step share its budget.
Correcting correct(Span base, const Shape &shape, bool float32, std::optional<int64_t> knee,
                   double marker, const std::vector<const void *> &steps,
                   const std::vector<CellBound> &bounds, double unit);

// The first `count` axes of the base's steps index the layers. In the field, the last of those
// comes after the `passed` axes that follow it in the base.
struct LayerAxes {
  int64_t count = 0, passed = 0;
};

// The same for a base whose layers were divided by `scales`, with a bound for each layer of each
// step. The norms are kept too, and each layer's error is given as a share of its bound on that.
// `shape` and `steps` have the order of the base.
Correcting correct_layers(Span base, const Shape &shape, bool float32, LayerAxes axes,
                          double marker, const std::vector<const void *> &steps,
                          const std::vector<CellBound> &bounds, const std::vector<double> &scales);

// What goes before a base to add multiple · 2^exponent to every cell of each step.
Bytes shift_steps(int64_t base_bytes, const Shape &shape, bool float32,
                  const std::vector<std::pair<int64_t, int64_t>> &shifts);

// Cells over 2^knee up to a magnitude of 1, and beyond that 1 + its logarithm: within about 1e-9,
// or to the precision of float if both they and the result are of that type.
void compand(const void *cells, bool float32, int64_t count, int64_t knee, Cells out);

// Copies a C-ordered array of four axes, and swaps the middle two.
void swap_axes(const void *cells, const std::array<int64_t, 4> &shape, Cells out);

// The part of a corrected payload that another codec decodes, and whether that is companded.
std::pair<Span, bool> base_of(Span payload, int64_t steps, bool float32);

// Of a layered payload: its axes, and the scale of each layer in each step.
std::pair<LayerAxes, std::vector<double>> layers_of(Span payload, const Shape &shape, bool float32);

std::unique_ptr<Reader> open_corrected(Span payload, const Shape &shape, bool float32);

}  // namespace tuckerstream
