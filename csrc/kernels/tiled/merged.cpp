#include "merged.hpp"

#include "tiling.hpp"

namespace tuckerstream {
namespace {

constexpr int64_t kHalf = kLanes / 2, kTerms = kMaxMergedSteps * kHalf;

// Each class takes the even lanes of one row of a pair, and the odd lanes of the other.
template <class Real>
TUCKERSTREAM_INLINE void cross(const Real *__restrict one, const Real *__restrict other,
                               Real *__restrict out) {
  for (int k = 0; k < kLanes; k += 2) out[k] = one[k], out[k + 1] = other[k + 1];
}

template <class Real>
void to_classes(const Real *column, int64_t steps, Real *even, Real *odd) {
  static constexpr Real kZeros[kLanes] = {};
  for (int64_t t = 0; t < steps; t += 2, even += kLanes, odd += kLanes) {
    const Real *first = column + t * kLanes, *second = t + 1 < steps ? first + kLanes : kZeros;
    cross(first, second, even), cross(second, first, odd);
  }
}

template <class Real>
void from_classes(const Real *even, const Real *odd, int64_t steps, Real *column) {
  for (int64_t t = 0; t < steps; t += 2, even += kLanes, odd += kLanes) {
    cross(even, odd, column + t * kLanes);
    if (t + 1 < steps) cross(odd, even, column + (t + 1) * kLanes);
  }
}

}  // namespace

template <class Real>
MergedFactor<Real>::MergedFactor(const MergedFactors &stored, int64_t steps, int64_t lanes)
    : steps_(steps), pairs_((steps + 1) / 2) {
  const int64_t size = pairs_ * kLanes;
  for (const int parity : {0, 1}) {
    const int64_t length = class_size(steps, lanes, parity);
    const std::vector<double> columns = restored(stored[parity], length);
    analysis_[parity].resize(size * size), synthesis_[parity].resize(size * size);
    const double *entry = columns.data();
    for (int64_t mode = 0; mode < length; ++mode)
      for (int64_t t = 0; t < steps; ++t)
        for (int64_t k = (t + parity) % 2; k < lanes; k += 2)
          analysis_[parity][(mode / kLanes * size + t / 2 * kLanes + k) * kLanes + mode % kLanes] =
              synthesis_[parity][(t / 2 * size + mode) * kLanes + k] = static_cast<Real>(*entry++);
  }
}

template <class Real>
void MergedFactor<Real>::analyse(Real *columns, int64_t count) const {
  const int64_t size = pairs_ * kLanes;
  alignas(64) Real classes[2][kBatch][kTerms], modes[kBatch][kTerms];
  for (int64_t c = 0; c < count; ++c)
    vectorised<to_classes<Real>>(columns + c * steps_ * kLanes, steps_, classes[0][c],
                                 classes[1][c]);
  for (const int parity : {0, 1}) {
    for (int64_t at = 0; at < size; at += kLanes)
      row_kernels<Real>().multiply({classes[parity][0], kTerms}, count, size,
                                   {&analysis_[parity][at * size], kLanes},
                                   {modes[0] + at, kTerms});
    for (int64_t c = 0; c < count; ++c)
      for (int64_t t = 0; t < steps_; ++t)
        std::memcpy(columns + (c * steps_ + t) * kLanes + parity * kHalf, modes[c] + t * kHalf,
                    kHalf * sizeof(Real));
  }
}

template <class Real>
void MergedFactor<Real>::synthesise(const Real *levels, const int64_t *depths, int64_t count,
                                    Real *columns) const {
  const int64_t size = pairs_ * kLanes, deepest = *std::max_element(depths, depths + count);
  alignas(64) Real classes[2][kBatch][kTerms], modes[kBatch][kTerms];
  for (const int parity : {0, 1}) {
    for (int64_t c = 0; c < count; ++c) {
      for (int64_t t = 0; t < depths[c]; ++t)
        std::memcpy(modes[c] + t * kHalf, levels + (c * steps_ + t) * kLanes + parity * kHalf,
                    kHalf * sizeof(Real));
      std::fill(modes[c] + depths[c] * kHalf, modes[c] + deepest * kHalf, 0);
    }
    for (int64_t at = 0; at < size; at += kLanes)
      row_kernels<Real>().multiply({modes[0], kTerms}, count, deepest * kHalf,
                                   {&synthesis_[parity][at * size], kLanes},
                                   {classes[parity][0] + at, kTerms});
  }
  for (int64_t c = 0; c < count; ++c)
    vectorised<from_classes<Real>>(classes[0][c], classes[1][c], steps_,
                                   columns + c * steps_ * kLanes);
}

template class MergedFactor<float>;
template class MergedFactor<double>;

}  // namespace tuckerstream
