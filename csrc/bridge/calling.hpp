// Calling Python for C: taking the GIL, and turning every exception into a status.
#ifndef TUCKERSTREAM_CALLING_HPP
#define TUCKERSTREAM_CALLING_HPP

#include "arguments.hpp"

namespace tuckerstream {

inline bridge_fail *fail;
inline PyObject *calls_module;  // tuckerstream.abi.calls, which is never released

inline py::object call(const char *function) { return py::handle(calls_module).attr(function); }

// Each fills in its part of the table.
void add_writing(bridge &table);
void add_reading(bridge &table);

// Unlike pybind11's own, this keeps nothing that would have to outlive a host's interpreter.
class Gil {
 public:
  Gil() : state_(PyGILState_Ensure()) {}
  ~Gil() { PyGILState_Release(state_); }
  Gil(const Gil &) = delete;
  Gil &operator=(const Gil &) = delete;

 private:
  PyGILState_STATE state_;
};

inline int translate(const py::error_already_set &error) {
  const py::tuple failure =
      call("explain")(error.value(), error.trace() ? error.trace() : py::none());
  const int status = fail(failure[0].cast<int>(), "%s", failure[1].cast<std::string>().c_str());
  return failure[2].cast<bool>() ? status | BRIDGE_ECHO : status;
}

// Runs the body of a call, with the GIL, and returns its status.
template <class Body>
int guarded(Body body) {
  if (!Py_IsInitialized())
    return fail(TKS_ERR_ENVIRONMENT, "the host has shut its Python interpreter down.");
  const Gil gil;
  try {
    try {
      body();
      return TKS_OK;
    } catch (const py::error_already_set &error) {
      return translate(error);
    }
  } catch (const BadArgument &error) {
    return fail(TKS_ERR_REFUSED, "%s", error.what());
  } catch (const std::bad_alloc &) {
    return fail(TKS_ERR_MEMORY, "out of memory.");
  } catch (const std::exception &error) {
    return fail(TKS_ERR_INTERNAL, "internal error: %s", error.what());
  }
}

}  // namespace tuckerstream

#endif
