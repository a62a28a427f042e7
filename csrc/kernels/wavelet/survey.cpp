#include "survey.hpp"

namespace tuckerstream {
namespace {

constexpr int kIterations = 16;
constexpr double kResponse =
    0.45;  // squared error gained for each filled level as a step grows e-fold
constexpr double kCheapest =
    0.2;  // of the mean price: errors spread less evenly than is assumed here

}  // namespace

Tally *Survey::tallies(const TimeBand &band) {
  std::vector<Tally> &tallies = bands_[band];
  tallies.resize(band.length(static_cast<int64_t>(rungs_.size())));
  return tallies.data();
}

void Survey::count(const Tally &leaf, int64_t cells) {
  if (!leaf.filled) return;
  const double sparseness = std::log2(static_cast<double>(cells) / leaf.filled);
  bits_ += (4.1 + 0.12 * sparseness) * leaf.filled + 0.8 * leaf.octaves + 44;  // within about 10%
}

std::vector<double> Survey::squares(Prices &surveyed, Prices &prices) const {
  std::map<TimeBand, std::vector<double>> sums;
  for (const auto &[band, tallies] : bands_) {
    const std::vector<double> &before = surveyed.of(band), &after = prices.of(band);
    std::vector<double> &sum = sums[band];
    for (size_t k = 0; k < tallies.size(); ++k) {
      // The error goes with the step's square where most levels are filled, and hardly moves
      // where most are zero.
      const Tally &tally = tallies[k];
      const double power = std::clamp(kResponse * tally.filled / (tally.squares + 1e-9), 0.8, 2.0);
      sum.push_back(tally.squares / before[k] * std::pow(before[k] / after[k], power / 2));
    }
  }
  for (auto last = std::prev(sums.end()); last->first.halvings;
       last = std::prev(sums.erase(last))) {
    const TimeBand band = last->first;
    std::vector<double> &above = sums[band.parent()];
    above.resize(prices.of(band.parent()).size());
    prices.spread(above.size()).each(band.is_detail(), [&](int64_t t, int64_t k, double share) {
      above[t] += share * last->second[k];
    });
  }
  return sums[{}];
}

std::vector<double> Survey::errors_at(const std::vector<int64_t> &rungs) const {
  if (rungs.size() != rungs_.size()) throw std::invalid_argument("one rung per step");
  Prices surveyed(rungs_), prices(rungs);
  std::vector<double> errors = squares(surveyed, prices);
  for (double &error : errors) error = std::sqrt(error);
  return errors;
}

// Dual ascent: a step whose error is too large raises its price.
std::vector<int64_t> Survey::rungs_for(const std::vector<double> &errors) const {
  if (errors.size() != rungs_.size()) throw std::invalid_argument("one error per step");
  Prices surveyed(rungs_), prices(rungs_);
  const std::vector<double> first = surveyed.of({});
  std::vector<double> price = first;
  const size_t count = price.size();
  for (int iteration = 0; iteration < kIterations; ++iteration) {
    const std::vector<double> found = squares(surveyed, prices);
    double mean = 0;  // of the prices, for errors that are scaled to 1
    for (size_t t = 0; t < count; ++t) {
      const double square = errors[t] * errors[t];
      price[t] *= std::pow(std::clamp(found[t] / square, 0.25, 4.0), 1.3);
      price[t] = std::clamp(price[t], first[t] / 64, first[t] * 64);
      mean += price[t] * square / static_cast<double>(count);
    }
    for (size_t t = 0; t < count; ++t)
      price[t] = std::max(price[t], kCheapest * mean / (errors[t] * errors[t]));
    prices.reset(price);
  }
  std::vector<int64_t> rungs;
  for (double each : price) {
    int exponent;
    const double mantissa = std::frexp(std::clamp(step_at(each), 0x1p-100, 0x1p100), &exponent);
    rungs.push_back(std::llround((256 * exponent + 512 * (mantissa - 1)) / kWaveletRung));
  }
  return rungs;
}

}  // namespace tuckerstream
