// Writing a tiled segment: steps are projected as they come, and coded when their window ends.
#pragma once

#include <memory>

#include "../sweep.hpp"
#include "header.hpp"

namespace tuckerstream {

// A step's coefficients in units of 2^exponent, tile after tile and row after row.
struct PackedStep {
  int64_t exponent = 0;
  Bytes widths;   // per row: the bytes of one coefficient
  Shape offsets;  // per tile: where its rows start in `data`
  std::unique_ptr<uint8_t, void (*)(void *)> data{nullptr, std::free};
  double squares = 0;  // of the rounding errors, in those units

  int64_t bytes() const {
    return offsets.back() + static_cast<int64_t>(widths.size() + 8 * offsets.size());
  }
};

// A tiling whose factors are ready for use.
class Projector {
 public:
  explicit Projector(Tiling tiling);

  // The step's values must be finite.
  PackedStep project(const View &step, int64_t exponent, int64_t threads) const;
  double slack() const { return singles_ ? singles_->slack() : doubles_->slack(); }

  Tiling tiling;
  Shape first_rows;  // per tile, and then their total

 private:
  std::optional<TileTransform<float>> singles_;
  std::optional<TileTransform<double>> doubles_;
};

// All values are in the window's units. Errors are those of the coefficients as a decoder computes
// them, against the packed ones.
class WindowEncoder {
 public:
  struct Outcome {
    std::vector<double> squares;  // per step: the sum of the squared errors
    double bits = 0;
  };

  // Takes a sample of about that many columns, spread evenly.
  static std::unique_ptr<WindowEncoder> create(std::shared_ptr<const Projector> projector,
                                               std::vector<std::shared_ptr<const PackedStep>> steps,
                                               int64_t exponent, int64_t columns);
  virtual ~WindowEncoder() = default;

  virtual int64_t steps() const = 0;

  // Of the sample, with a row for each step, and scaled up to the whole window.
  virtual std::vector<double> gram() const = 0;

  // The sample itself: by step, by lane and by column.
  virtual std::vector<double> sample() const = 0;

  // From here on, these factors follow the one for time.
  virtual void merge(MergedFactors factors) = 0;

  // What the whole window would come to, by the sample. `columns` is an orthogonal time factor's.
  virtual Outcome trial(const std::vector<double> &columns, const Shape &scale_codes,
                        int64_t delta_code) const = 0;

  // Settles the header, and returns the number of groups.
  virtual int64_t begin(StoredFactor time, Shape scale_codes, int64_t tiles_in_group) = 0;

  // Codes these groups, or codes them anew. Returns the squared errors, by group and step. The
  // first call sets the probabilities, from the first `counted` of its groups.
  virtual std::vector<double> encode(const Shape &groups, int64_t delta_code, int64_t counted,
                                     int64_t threads) = 0;

  // Once every group is coded: the payload, in pieces. The encoder lets go of the steps.
  virtual std::vector<Bytes> finish() = 0;
};

}  // namespace tuckerstream
