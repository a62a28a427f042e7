// The operator in plain types, as an adapter for another version of ADIOS2 sees it.
//
// The two sides are built apart, and may not even agree on std::string. An adapter outlives an
// upgrade, so any change here takes a new number in the names of its two functions.
#pragma once

#include <cstddef>

namespace tuckerstream {

// Keys and values in turn, and then a null pointer.
using PlainParameters = const char *const *;

// The methods are those of ADIOS2's PluginOperatorInterface. `type` is an adios2::DataType, whose
// values are the same in all the versions that we support.
class PlainOperator {
 public:
  virtual ~PlainOperator() = default;
  virtual size_t operate(const char *data, size_t axes, const size_t *count, int type,
                         char *out) = 0;
  virtual size_t inverse_operate(const char *bytes, size_t size, char *out) = 0;
  virtual bool is_valid(int type) const = 0;
  virtual size_t estimated_size(size_t cells, size_t element, size_t axes,
                                const size_t *count) const = 0;
  virtual void add_extra(PlainParameters extra) = 0;
};

using MakePlainOperator = PlainOperator *(*)(PlainParameters parameters);

}  // namespace tuckerstream

extern "C" {

// Takes the host's adios2::Params, and returns the host's kind of operator.
void *tuckerstream_adapter_create_1(const void *parameters, tuckerstream::MakePlainOperator make);
void tuckerstream_adapter_destroy_1(void *instance);
}
