// Starts Python, and gives the shim the table of calls. Each of those becomes a call of
// tuckerstream.abi, and each exception a status.
#include "calling.hpp"
#include "embed.hpp"

namespace tuckerstream {
namespace {

void import_calls() {
  const auto found = py::module_::import("tuckerstream._bridge").attr("VERSION");
  if (found.cast<std::string>() != TUCKERSTREAM_VERSION)
    throw std::runtime_error("it has version " + found.cast<std::string>() +
                             ", but the library has " TUCKERSTREAM_VERSION);
  calls_module = py::module_::import("tuckerstream.abi.calls").release().ptr();
}

int start(const char *python, const char *site, bridge_fail *on_failure, bool *embedded) {
  fail = on_failure;
  *embedded = !Py_IsInitialized();
  try {
    if (*embedded) start_interpreter(python);
  } catch (const std::exception &error) {
    return fail(TKS_ERR_ENVIRONMENT,
                "the Python interpreter %s does not start (%s). Repair that installation, or "
                "set TUCKERSTREAM_PYTHON to the interpreter of another.",
                python, error.what());
  }
  const Gil gil;
  try {
    if (*embedded) prepare_interpreter(site);
    import_calls();
    py::handle(calls_module).attr("embedded") = *embedded;
    return TKS_OK;
  } catch (const std::exception &error) {
    const std::string cause = error.what();  // a traceback follows the first paragraph
    const char *name = *embedded ? python : "that the host runs";
    return fail(TKS_ERR_ENVIRONMENT,
                "the Python interpreter %s cannot import tuckerstream (%s). Install the "
                "package with that interpreter's pip%s.",
                name, cause.substr(0, cause.find("\n\nAt:")).c_str(),
                *embedded ? ", or set TUCKERSTREAM_PYTHON to one that has it" : "");
  }
}

int close_all() {
  return guarded([] { call("close_all")(); });
}

bridge make_table() {
  bridge table = {};
  table.start = start;
  table.close_all = close_all;
  add_writing(table);
  add_reading(table);
  return table;
}

}  // namespace
}  // namespace tuckerstream

const bridge *tuckerstream_bridge() {
  static const bridge table = tuckerstream::make_table();
  return &table;
}

PYBIND11_MODULE(_bridge, module) {
  module.doc() = "The constants of tuckerstream.h.";
  module.attr("VERSION") = TUCKERSTREAM_VERSION;
#define EXPORT(name) module.attr(#name) = static_cast<int>(TKS_##name)
  EXPORT(ERR_REFUSED);
  EXPORT(ERR_STORAGE);
  EXPORT(ERR_DAMAGED);
  EXPORT(ERR_MEMORY);
  EXPORT(ERR_ENVIRONMENT);
  EXPORT(ERR_INTERNAL);
  EXPORT(FLOAT32);
  EXPORT(FLOAT64);
  EXPORT(INT32);
  EXPORT(INT64);
  EXPORT(COMPLEX64);
  EXPORT(COMPLEX128);
}
