// Presents the operator to the version of ADIOS2 that this file is built against.
#include <adios2/common/ADIOSConfig.h>

#define HOST_VERSION (100 * ADIOS2_VERSION_MAJOR + ADIOS2_VERSION_MINOR)
#if HOST_VERSION >= 212
#include <adios2/plugin/PluginOperatorInterface.h>
#else
#include <adios2/operator/plugin/PluginOperatorInterface.h>
#endif

#include <memory>
#include <vector>

#include "../plain.hpp"

namespace tuckerstream {
namespace {

using adios2::DataType;

static_assert(static_cast<int>(DataType::Float) == 9 && static_cast<int>(DataType::Char) == 15,
              "this ADIOS2 numbers its types differently");

std::vector<const char *> plain(const adios2::Params &parameters) {
  std::vector<const char *> words;
  for (const auto &[key, value] : parameters) {
    words.push_back(key.c_str());
    words.push_back(value.c_str());
  }
  words.push_back(nullptr);
  return words;
}

class Adapter final : public adios2::plugin::PluginOperatorInterface {
 public:
  Adapter(const adios2::Params &parameters, MakePlainOperator make)
      : PluginOperatorInterface(parameters), inner_(make(plain(parameters).data())) {}

  size_t Operate(const char *data, const adios2::Dims &, const adios2::Dims &count,
                 const DataType type, char *out) override {
    return inner_->operate(data, count.size(), count.data(), static_cast<int>(type), out);
  }

  size_t InverseOperate(const char *bytes, const size_t size, char *out) override {
    return inner_->inverse_operate(bytes, size, out);
  }

  bool IsDataTypeValid(const DataType type) const override {
    return inner_->is_valid(static_cast<int>(type));
  }

  size_t GetEstimatedSize(const size_t cells, const size_t element, const size_t axes,
                          const size_t *count) const override {
    return inner_->estimated_size(cells, element, axes, count);
  }

#if HOST_VERSION >= 211
  void AddExtraParameters(const adios2::Params &extra) override {
    inner_->add_extra(plain(extra).data());
  }
#endif

 private:
  const std::unique_ptr<PlainOperator> inner_;
};

}  // namespace
}  // namespace tuckerstream

void *tuckerstream_adapter_create_1(const void *parameters, tuckerstream::MakePlainOperator make) {
  return new tuckerstream::Adapter(*static_cast<const adios2::Params *>(parameters), make);
}

void tuckerstream_adapter_destroy_1(void *instance) {
  delete static_cast<tuckerstream::Adapter *>(instance);
}
