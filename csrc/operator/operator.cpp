// The ADIOS2 plugin operator: each block is compressed in space, on its own.
#include "operator.hpp"

#include <cstdio>
#include <cstring>
#include <optional>
#include <stdexcept>

#include "encoder.hpp"
#include "envelope.hpp"
#include "fetch.hpp"

namespace tuckerstream {
namespace {

using adios2::DataType;
using envelope::Kind;

constexpr size_t TINY_BYTES = 128;  // no model of so small a block would pay for its header
// ADIOS2 writes the plugin's two names, of up to 255 bytes each, into the buffer that we size.
constexpr size_t ADIOS2_HEADER_BYTES = 640;
constexpr char REFERENCE[] = "virtual_reference";  // the parameter of `decompress --virtual`

// ADIOS2 names the file just before each block, on the thread that is to decode it.
thread_local std::string file_in_hand;

// 0 for strings and structs.
size_t element_size(DataType type) {
  switch (type) {
    case DataType::Char:
    case DataType::Int8:
    case DataType::UInt8:
      return 1;
    case DataType::Int16:
    case DataType::UInt16:
      return 2;
    case DataType::Int32:
    case DataType::UInt32:
    case DataType::Float:
      return 4;
    case DataType::Int64:
    case DataType::UInt64:
    case DataType::Double:
    case DataType::FloatComplex:
      return 8;
    case DataType::DoubleComplex:
      return 16;
    case DataType::LongDouble:
      return sizeof(long double);
    default:
      return 0;
  }
}

// How blocks of the type are stored where compression pays.
Kind kind_of(DataType type) {
  switch (type) {
    case DataType::Float:
      return Kind::Float32;
    case DataType::Double:
      return Kind::Float64;
    case DataType::FloatComplex:
      return Kind::Complex64;
    case DataType::DoubleComplex:
      return Kind::Complex128;
    default:
      return Kind::Raw;
  }
}

class Operator : public adios2::plugin::PluginOperatorInterface {
 public:
  using PluginOperatorInterface::PluginOperatorInterface;

  size_t Operate(const char *data, const adios2::Dims &, const adios2::Dims &count,
                 const DataType type, char *out) override {
    const size_t element = element_size(type);
    size_t cells = 1;
    for (const size_t extent : count) cells *= extent;
    const size_t bytes = cells * element;
    if (bytes && !data) {
      throw std::invalid_argument(
          subject() +
          ": ADIOS2 passed no data, as it does for a span, and for a memory "
          "selection over SST; write it with the BP5 engine, or take the "
          "operator off it and use `tuckerstream stage`");
    }
    if (bytes <= TINY_BYTES) return envelope::wrap(Kind::Raw, {}, data, bytes, out);
    if (std::memcmp(data, data + element, bytes - element) == 0) {
      return envelope::wrap(Kind::Constant, {static_cast<int64_t>(cells)}, data, element, out);
    }
    const Kind kind = kind_of(type);
    if (const auto segment = compress(data, count, kind, bytes)) {
      return envelope::wrap(kind, segment->shape, segment->payload.data(), segment->payload.size(),
                            out);
    }
    return envelope::wrap(Kind::Raw, {}, data, bytes, out);
  }

  size_t InverseOperate(const char *bytes, const size_t size, char *out) override {
    if (is_reference({bytes, size})) return fetch(file_in_hand, {bytes, size}, out);
    return envelope::unwrap(bytes, size, out);
  }

  bool IsDataTypeValid(const DataType type) const override { return element_size(type) > 0; }

  size_t GetEstimatedSize(const size_t cells, const size_t element, const size_t,
                          const size_t *) const override {
    return cells * element + envelope::overhead(0) + ADIOS2_HEADER_BYTES;
  }

  void AddExtraParameters(const adios2::Params &extra) override {
    if (const auto file = extra.find("EngineName"); file != extra.end()) {
      file_in_hand = file->second;
    }
    // Readers have no parameters, and may get this call on several threads at once.
    if (m_Parameters.empty()) return;
    if (const auto name = extra.find("VariableName"); name != extra.end()) {
      variable_ = name->second;
    }
  }

 private:
  // A segment whose envelope is smaller than the raw block's, if there is one. A failure must
  // not end the solver's run, so it is reported once and the blocks are stored as they are.
  std::optional<Encoder::Segment> compress(const char *data, const adios2::Dims &count, Kind kind,
                                           size_t bytes) {
    const size_t shape_bytes = envelope::overhead(count.size()) - envelope::overhead(0);
    if (kind == Kind::Raw || failed_ || bytes <= shape_bytes) return {};
    try {
      auto segment =
          encoder_.encode(options(), data, kind, {count.begin(), count.end()}, bytes - shape_bytes);
      if (!segment.payload.empty()) return segment;
    } catch (const std::exception &error) {
      failed_ = true;
      std::fprintf(stderr, "%s is stored uncompressed from here on: %s\n", subject().c_str(),
                   error.what());
    }
    return {};
  }

  // The parameters that are not ADIOS2's own, as an option string. ADIOS2 lowers the keys' case.
  std::string options() const {
    std::string text;
    for (const auto &[key, value] : m_Parameters) {
      if (key == "pluginname" || key == "pluginlibrary" || key == "verbose") continue;
      text += (text.empty() ? "" : ", ") + key + "=" + value;
    }
    return text;
  }

  std::string subject() const {
    return "tuckerstream_operator: " +
           (variable_.empty() ? "a variable" : "variable \"" + variable_ + "\"");
  }

  Encoder encoder_;
  std::string variable_;
  bool failed_ = false;
};

// Stores its parameter in place of a block, whose cells it never looks at.
class ReferenceWriter final : public Operator {
 public:
  using Operator::Operator;

  size_t Operate(const char *, const adios2::Dims &, const adios2::Dims &, const DataType,
                 char *out) override {
    return m_Parameters.at(REFERENCE).copy(out, std::string::npos);
  }

  size_t GetEstimatedSize(const size_t, const size_t, const size_t, const size_t *) const override {
    return m_Parameters.at(REFERENCE).size() + ADIOS2_HEADER_BYTES;
  }
};

}  // namespace

std::unique_ptr<adios2::plugin::PluginOperatorInterface> make_operator(
    const adios2::Params &parameters) {
  if (parameters.count(REFERENCE)) return std::make_unique<ReferenceWriter>(parameters);
  return std::make_unique<Operator>(parameters);
}

}  // namespace tuckerstream
