// The wavelet codec's quantiser step for each coefficient, from those of the time steps.
//
// A time step with quantiser step s puts a price of 1/s² on its squared error. A coefficient's
// price is that of the samples that its error spreads to, and its step follows from its price.
#pragma once

#include <algorithm>
#include <array>
#include <cstdlib>
#include <map>

#include "../basics.hpp"

namespace tuckerstream {

constexpr int64_t kWaveletRung = 4;  // a time step's rung is its quantiser's code divided by this

// A band of frequencies in time: how often time was halved, and which band, from the lowest.
struct TimeBand {
  int halvings = 0;
  int64_t number = 0;

  bool operator<(const TimeBand &other) const {
    return halvings != other.halvings ? halvings < other.halvings : number < other.number;
  }
  TimeBand parent() const { return {halvings - 1, number / 2}; }
  bool is_detail() const { return number % 2 != number / 2 % 2; }
  int64_t length(int64_t times) const {
    return halvings ? (parent().length(times) + !is_detail()) / 2 : times;
  }
};

// How one level of the inverse transform spreads squared errors over a line of samples.
class Spread {
 public:
  explicit Spread(int64_t length) : shares_(length) {
    constexpr double kTaps[2][kReach + 1] = {{101, 54, -5, -8, 0}, {109, -48, -14, 3, 5}};
    const int64_t period = 2 * length - 2;
    for (int64_t t = 0; t < length; ++t) {
      for (int64_t offset = -kReach; offset <= kReach; ++offset) {
        const int64_t folded = std::abs(t + offset) % period;
        const int64_t place = std::min(folded, period - folded);
        shares_[t][place - t + kReach] += kTaps[place % 2][std::abs(offset)] / 128;
      }
      for (double &share : shares_[t]) share *= share;
    }
  }

  // Calls visit(sample, coefficient, share) for one half's coefficients, by rising sample.
  template <class Visit>
  void each(bool detail, const Visit &visit) const {
    const auto length = static_cast<int64_t>(shares_.size());
    for (int64_t t = 0; t < length; ++t) {
      const int64_t first = std::max<int64_t>(t - kReach, 0),
                    end = std::min(t + kReach + 1, length);
      for (int64_t place = first + (first + detail) % 2; place < end; place += 2)
        visit(t, place / 2, shares_[t][place - t + kReach]);
    }
  }

 private:
  static constexpr int64_t kReach = 4;
  std::vector<std::array<double, 2 * kReach + 1>> shares_;
};

class Prices {
 public:
  explicit Prices(const std::vector<int64_t> &rungs) {
    std::vector<double> &prices = bands_[{}];
    for (int64_t rung : rungs) {
      const double step = step_size(kWaveletRung * rung);
      prices.push_back(1 / (step * step));
    }
  }

  void reset(const std::vector<double> &of_steps) { bands_ = {{{}, of_steps}}; }

  const std::vector<double> &of(const TimeBand &band) {
    std::vector<double> &prices = bands_[band];
    if (prices.empty()) {
      const std::vector<double> &above = of(band.parent());
      prices.resize((above.size() + !band.is_detail()) / 2);
      spread(above.size()).each(band.is_detail(), [&](int64_t t, int64_t k, double share) {
        prices[k] += share * above[t];
      });
    }
    return prices;
  }

  const Spread &spread(size_t length) { return spreads_.try_emplace(length, length).first->second; }

 private:
  std::map<TimeBand, std::vector<double>> bands_;
  std::map<size_t, Spread> spreads_;
};

inline double step_at(double price) { return 1 / std::sqrt(price); }

}  // namespace tuckerstream
