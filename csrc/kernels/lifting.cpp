#include "lifting.hpp"

#include <algorithm>
#include <cstring>

namespace tuckerstream {
namespace {

// The lifting steps, and the scaling that makes the transform nearly orthonormal.
constexpr double kLift[4] = {-1.586134342059924, -0.052980118572961, 0.882911075530934,
                             0.443506852043971};
constexpr double kGain = 1.149604398860241, kLoss = 1 / kGain;
constexpr int64_t kLanes = 32;  // lines that are lifted side by side

// Adds `weight` times its two neighbours in the other half to each sample of one half.
// A sample is `lanes` values wide. `ahead` says whether this half starts after the other.
void lift(double *__restrict half, int64_t count, const double *__restrict other, int64_t others,
          bool ahead, int64_t lanes, double weight) {
  const int64_t first = ahead ? 0 : 1, last = std::min(count, others - 1 + first);
  for (int64_t k = 0; k < first * lanes; ++k) half[k] += weight * (other[k] + other[k]);
  for (int64_t k = 0; k < (last - first) * lanes; ++k)
    half[first * lanes + k] += weight * (other[k] + other[k + lanes]);
  const double *end = other + (others - 1) * lanes;
  for (int64_t k = 0; k < (count - last) * lanes; ++k)
    half[last * lanes + k] += weight * (end[k] + end[k]);
}

void lift_step(double *panel, int64_t length, int64_t lanes, int step, double sign) {
  const int64_t evens = smooth_length(length), odds = length - evens;
  double *even = panel, *odd = panel + evens * lanes;
  if (step % 2)
    lift(even, evens, odd, odds, false, lanes, sign * kLift[step]);
  else
    lift(odd, odds, even, evens, true, lanes, sign * kLift[step]);
}

// Some adjacent lines along the axis: `lanes` contiguous values at each of `length` places.
struct Lines {
  double *data;
  int64_t length, stride, lanes;
};

void copy_scaled(double *to, int64_t to_stride, const double *from, int64_t from_stride,
                 int64_t count, int64_t lanes, double factor) {
  if (lanes == 1) {
    for (int64_t i = 0; i < count; ++i) to[i * to_stride] = from[i * from_stride] * factor;
  } else {
    for (int64_t i = 0; i < count; ++i)
      for (int64_t k = 0; k < lanes; ++k)
        to[i * to_stride + k] = from[i * from_stride + k] * factor;
  }
}

// Leaves the two halves in the panel, not yet scaled.
void analyse(const Lines &lines, double *panel) {
  const auto [data, length, stride, lanes] = lines;
  const int64_t evens = smooth_length(length);
  copy_scaled(panel, lanes, data, 2 * stride, evens, lanes, 1);
  copy_scaled(panel + evens * lanes, lanes, data + stride, 2 * stride, length - evens, lanes, 1);
  for (int step = 0; step < 4; ++step) lift_step(panel, length, lanes, step, 1);
}

void split_lines(const Lines &lines, double *panel) {
  const auto [data, length, stride, lanes] = lines;
  const int64_t evens = smooth_length(length);
  analyse(lines, panel);
  copy_scaled(data, stride, panel, lanes, evens, lanes, kGain);
  copy_scaled(data + evens * stride, stride, panel + evens * lanes, lanes, length - evens, lanes,
              kLoss);
}

void merge_lines(const Lines &lines, double *panel) {
  const auto [data, length, stride, lanes] = lines;
  const int64_t evens = smooth_length(length);
  copy_scaled(panel, lanes, data, stride, evens, lanes, kLoss);
  copy_scaled(panel + evens * lanes, lanes, data + evens * stride, stride, length - evens, lanes,
              kGain);
  for (int step = 3; step >= 0; --step) lift_step(panel, length, lanes, step, -1);
  copy_scaled(data, 2 * stride, panel, lanes, evens, lanes, 1);
  copy_scaled(data + stride, 2 * stride, panel + evens * lanes, lanes, length - evens, lanes, 1);
}

// Roughly the bits that values cost, as log2(1 + (3 value / step)^2) / 2, from the float's own
// bits.
double cost(const double *values, int64_t count, double per_step) {
  int64_t sum = 0;
  for (int64_t i = 0; i < count; ++i) {
    const double size = 3 * per_step * values[i], argument = 1 + size * size;
    int64_t bits;
    std::memcpy(&bits, &argument, sizeof bits);
    sum += (bits >> 36) - (int64_t{1023} << 16);
  }
  return static_cast<double>(sum) * 0x1p-17;
}

double gain_of_lines(const Lines &lines, double *panel, double per_step) {
  const auto [data, length, stride, lanes] = lines;
  const int64_t smooth = smooth_length(length) * lanes;
  copy_scaled(panel, lanes, data, stride, length, lanes, 1);
  const double before = cost(panel, length * lanes, per_step);
  analyse(lines, panel);
  return before - cost(panel, smooth, kGain * per_step) -
         cost(panel + smooth, length * lanes - smooth, kLoss * per_step);
}

enum class Job { kSplit, kMerge, kEstimate };

double run(Job job, const Lines &lines, double *panel, double per_step) {
  if (job == Job::kEstimate) return gain_of_lines(lines, panel, per_step);
  job == Job::kSplit ? split_lines(lines, panel) : merge_lines(lines, panel);
  return 0;
}

// `starts` is the box cut to its first place along the axis. Visits every `skip`-th of its rows.
TUCKERSTREAM_VECTORISED double run_all(Job job, const Box &starts, int64_t length, int64_t stride,
                                       bool along_rows, int64_t skip, double *panel,
                                       double per_step) {
  double sum = 0;
  const int64_t rows = starts.rows(), width = starts.width();
  for (int64_t row = skip / 2; row < rows; row += skip) {
    double *data = starts.row(row);
    if (along_rows)
      sum += run(job, {data, length, 1, 1}, panel, per_step);  // constants, so that it vectorises
    for (int64_t first = 0; !along_rows && first < width; first += kLanes)
      sum += run(job, {data + first, length, stride, std::min(kLanes, width - first)}, panel,
                 per_step);
  }
  return sum;
}

double run_box(Job job, const Box &box, size_t axis, double step = 1) {
  const Box starts = box.part(axis, 0, 1);
  const int64_t length = box.shape[axis];
  // A prime stride samples the other axes evenly.
  int64_t skip = 1;
  for (int64_t prime : {3, 7, 13, 31, 61})
    if (job == Job::kEstimate && volume(box.shape) / prime >= 16384 && starts.rows() / prime >= 8)
      skip = prime;
  std::vector<double> panel(length * std::min(kLanes, starts.width()));
  return static_cast<double>(skip) * run_all(job, starts, length, box.stride[axis],
                                             axis + 1 == box.shape.size(), skip, panel.data(),
                                             1 / step);
}

}  // namespace

void split(const Box &box, size_t axis) { run_box(Job::kSplit, box, axis); }
void merge(const Box &box, size_t axis) { run_box(Job::kMerge, box, axis); }
double split_gain(const Box &box, size_t axis, double step) {
  return run_box(Job::kEstimate, box, axis, step);
}

}  // namespace tuckerstream
