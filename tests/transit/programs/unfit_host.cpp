// Stands in for a solver whose ADIOS2 is linked in statically, or has a given version.
// Prints the refusal.
#include <dlfcn.h>

#include <cstdio>
#include <stdexcept>
#include <typeinfo>

#ifdef MINOR
extern "C" const int adios2_version_major = 2;
extern "C" const int adios2_version_minor = MINOR;
extern "C" const char adios2_version_str[] = VERSION;
#endif

#ifdef OLD_INTERFACE
namespace adios2::plugin {
class PluginOperatorInterface {};
}  // namespace adios2::plugin
const char *interface_name = typeid(adios2::plugin::PluginOperatorInterface).name();
#endif

int main(int, char **argv) {
  void *create = dlsym(dlopen(argv[1], RTLD_LAZY), "OperatorCreate");
  try {
    reinterpret_cast<void *(*)(const void *)>(create)(nullptr);
  } catch (const std::runtime_error &refusal) {
    std::puts(refusal.what());
  }
}
