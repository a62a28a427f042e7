// What quantising did to a segment's wavelet coefficients, and what other steps would likely do.
// This only steers the search. The errors that count are measured on the decoded values.
#pragma once

#include "steps.hpp"

namespace tuckerstream {

// Over the coefficients at one place in time of one band, in units of their quantiser step.
struct Tally {
  double squares = 0;  // of the errors
  double filled = 0;   // levels that are not zero
  double octaves = 0;  // the sum of their binary logarithms

  void operator+=(const Tally &more) {
    squares += more.squares, filled += more.filled, octaves += more.octaves;
  }
};

class Survey {
 public:
  explicit Survey(const std::vector<int64_t> &rungs) : rungs_(rungs) {}

  Tally *tallies(const TimeBand &band);
  void count(const Tally &leaf, int64_t cells);

  // A guess at the payload's size.
  double bits() const { return bits_; }

  // The error that the tallies suggest in each time step.
  std::vector<double> errors() const { return errors_at(rungs_); }
  std::vector<double> errors_at(const std::vector<int64_t> &rungs) const;

  // The coarsest rungs at which `errors` would give these.
  std::vector<int64_t> rungs_for(const std::vector<double> &errors) const;

 private:
  std::vector<double> squares(Prices &surveyed, Prices &prices) const;

  double bits_ = 0;
  std::vector<int64_t> rungs_;
  std::map<TimeBand, std::vector<Tally>> bands_;
};

}  // namespace tuckerstream
