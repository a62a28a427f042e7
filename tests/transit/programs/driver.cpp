// Calls the plugin as ADIOS2 does, so that tests can see and alter the bytes in between.
#include <adios2/plugin/PluginOperatorInterface.h>
#include <dlfcn.h>

#include <memory>
#include <stdexcept>

using adios2::plugin::PluginOperatorInterface;

namespace {

std::string error;

std::unique_ptr<PluginOperatorInterface> create(const char *plugin, const adios2::Params &params) {
  void *symbol = dlsym(dlopen(plugin, RTLD_NOW), "OperatorCreate");
  const auto make = reinterpret_cast<PluginOperatorInterface *(*)(const adios2::Params &)>(symbol);
  return std::unique_ptr<PluginOperatorInterface>(make(params));
}

}  // namespace

extern "C" {

// `words` are the parameters' keys and values in turn, and then a null pointer.
size_t encode(const char *plugin, const char *const *words, const char *data, int type, int axes,
              const size_t *shape, char *out) {
  adios2::Params params;
  for (; *words; words += 2) params[words[0]] = words[1];
  return create(plugin, params)
      ->Operate(data, adios2::Dims(axes), {shape, shape + axes},
                static_cast<adios2::DataType>(type), out);
}

// Returns the error's message, or null.
const char *decode(const char *plugin, const char *bytes, size_t size, char *out, size_t *written) {
  try {
    *written = create(plugin, {})->InverseOperate(bytes, size, out);
    return nullptr;
  } catch (const std::runtime_error &thrown) {
    return (error = thrown.what()).c_str();
  }
}
}
