#include "header.hpp"

#include <memory>

#include "../tucker.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kMaxScaleCode = 256 * 48;  // so that scales and deltas stay well within a float

}  // namespace

std::vector<double> time_matrix(const std::vector<double> &columns, const Shape &scale_codes) {
  const auto steps = static_cast<int64_t>(scale_codes.size());
  std::vector<double> matrix(columns.size());
  for (int64_t t = 0; t < steps; ++t) {
    const double scale = step_size(scale_codes[t]);
    for (int64_t j = 0; j < steps; ++j) matrix[t * steps + j] = scale * columns[j * steps + t];
  }
  return matrix;
}

template <class Coder>
void code_header(Coder &coder, TiledHeader &header, int64_t limit) {
  const auto steps = static_cast<int64_t>(header.scale_codes.size());
  require(steps <= kMaxTiledSteps, "the segment has too many steps for its codec");
  Tiling &tiling = header.tiling;
  const auto axes = static_cast<int64_t>(tiling.shape.size());
  AdaptiveNumber numbers, rungs, scales, deltas, sizes[2];
  header.exponent = numbers.code_near(coder, header.exponent, 0, -kMaxExponent, kMaxExponent);
  tiling.doubles = coder.raw(1, tiling.doubles);
  tiling.lane_axis = numbers.code_near(coder, tiling.lane_axis, axes - 1, 0, axes - 1);
  tiling.tiles.resize(axes);
  for (int64_t axis = 0; axis < axes; ++axis)
    tiling.tiles[axis] = numbers.code_near(coder, tiling.tiles[axis], 1, 1, tiling.shape[axis]);
  tiling.arrange();

  std::unique_ptr<LevelModel> model;
  const auto code_stored = [&](StoredFactor &stored, int64_t length) {
    coder.expect(1);
    if (!coder.raw(1, stored.has_value())) return;
    if (!stored) stored = Factor{kCosine, length, Shape(length), {}};
    if (!model) model = std::make_unique<LevelModel>(kFactorLocality);
    code_factor(coder, *model, rungs, *stored);
  };
  tiling.factors.resize(tiling.factor_lengths.size());
  for (size_t k = 0; k < tiling.factors.size(); ++k)
    code_stored(tiling.factors[k], tiling.factor_lengths[k]);
  code_stored(header.time, steps);
  coder.expect(1);
  if (tiling.streamwise && coder.raw(1, header.merged.has_value())) {
    require(steps <= kMaxMergedSteps, "the segment has too many steps for its codec");
    if (!header.merged) header.merged.emplace();
    model = std::make_unique<LevelModel>(kFactorLocality);
    for (const int parity : {0, 1}) {
      Factor &factor = (*header.merged)[parity];
      factor.rungs.resize(factor.length = class_size(steps, tiling.cuts.back().extent(0), parity));
      require(factor.length > 0, "a merged factor is empty");
      code_factor(coder, *model, rungs, factor);
    }
  }
  code_series(coder, scales, header.scale_codes, kMaxScaleCode);
  code_leanings(coder, header.leanings);

  header.tiles_in_group = numbers.code_near(coder, header.tiles_in_group, 1, 1, tiling.count());
  const int64_t groups = (tiling.count() - 1) / header.tiles_in_group + 1;
  require(groups <= limit, "the payload ends too soon");
  header.groups.resize(groups);
  int64_t before = 0;
  for (TiledHeader::Group &group : header.groups) {
    before = group.delta_code =
        deltas.code_near(coder, group.delta_code, before, -kMaxScaleCode, kMaxScaleCode);
    group.side_bytes = sizes[0].code_near(coder, group.side_bytes, 0, 0, limit);
    group.words = sizes[1].code_near(coder, group.words, 0, 0, limit);
  }
}

template void code_header(Encoder &, TiledHeader &, int64_t);
template void code_header(Decoder &, TiledHeader &, int64_t);

}  // namespace tuckerstream
