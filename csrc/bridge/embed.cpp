#include "embed.hpp"

#include <pybind11/pybind11.h>
#include <signal.h>

#include <stdexcept>

namespace py = pybind11;

namespace tuckerstream {
namespace {

void check(const PyStatus &status) {
  if (PyStatus_Exception(status))
    throw std::runtime_error(status.err_msg ? status.err_msg : "it asked to exit");
}

// Whatever the configuration says, the first import of `signal` takes SIGINT if nobody has it.
void import_signal_harmlessly() {
  struct sigaction host;
  sigset_t interrupt, mask;
  sigemptyset(&interrupt);
  sigaddset(&interrupt, SIGINT);
  pthread_sigmask(SIG_BLOCK, &interrupt, &mask);
  sigaction(SIGINT, nullptr, &host);
  const auto module = py::reinterpret_steal<py::object>(PyImport_ImportModule("_signal"));
  sigaction(SIGINT, &host, nullptr);
  pthread_sigmask(SIG_SETMASK, &mask, nullptr);
  if (!module) throw py::error_already_set();
}

}  // namespace

// An isolated configuration leaves the locale, the signals and C's streams alone, and takes
// nothing from PYTHONHOME or the working directory.
void start_interpreter(const char *python) {
  PyPreConfig early;
  PyPreConfig_InitIsolatedConfig(&early);
  early.utf8_mode = 1;
  check(Py_PreInitialize(&early));

  PyConfig config;
  PyConfig_InitIsolatedConfig(&config);
  config.isolated = 0;  // which would rule out `pip install --user`
  config.user_site_directory = 1;
  PyStatus status = PyConfig_SetBytesString(&config, &config.executable, python);
  if (!PyStatus_Exception(status)) status = Py_InitializeFromConfig(&config);
  PyConfig_Clear(&config);
  check(status);
  PyEval_SaveThread();
}

void prepare_interpreter(const char *site) {
  import_signal_harmlessly();
  if (site) {
    const auto directory = py::reinterpret_steal<py::object>(PyUnicode_DecodeFSDefault(site));
    if (!directory) throw py::error_already_set();
    py::list path = py::module_::import("sys").attr("path");
    if (!path.contains(directory)) path.insert(0, directory);
  }
  py::module_::import("tuckerstream.abi.bundle").attr("install")();
  py::module_::import("tuckerstream.abi.guest").attr("move_in")();
}

}  // namespace tuckerstream
