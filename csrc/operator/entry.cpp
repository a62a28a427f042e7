// The plugin's two exported functions.
//
// The layout of an operator differs from one version of ADIOS2 to the next, and ADIOS2 does not
// check it: the wrong one crashes a writer, and gives a reader zeros. So a host of another version
// than our headers' is served by its own adapter, a small library beside this one, or is refused.
#include <adios2/common/ADIOSConfig.h>
#include <dlfcn.h>
#include <link.h>

#include <cstring>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <utility>

#include "operator.hpp"
#include "plain.hpp"

namespace tuckerstream {
namespace {

using adios2::plugin::PluginOperatorInterface;

struct Version {
  std::pair<int, int> series;  // major and minor
  const char *text;            // in full
};

constexpr Version BUILT_FOR{{ADIOS2_VERSION_MAJOR, ADIOS2_VERSION_MINOR}, ADIOS2_VERSION_STR};
constexpr Version OLDEST{{2, 10}, "2.10"};
constexpr char USE_STAGE[] = "or take the operator off and use `tuckerstream stage --engine BP5`";

[[noreturn]] void refuse(const std::string &why) {
  throw std::runtime_error("tuckerstream_operator: " + why);
}

// Whether the program or library that holds `code` has the plugin interface of 2.11 or earlier
// compiled in. Only those versions have the class's name for run-time type information.
bool has_old_interface(const void *code) {
  const auto search = [](dl_phdr_info *object, size_t, void *code) {
    constexpr char NAME[] = "N6adios26plugin23PluginOperatorInterfaceE";
    const auto segments = [object](auto &&matches) {
      for (int i = 0; i < object->dlpi_phnum; ++i) {
        const auto &segment = object->dlpi_phdr[i];
        const auto *begin = reinterpret_cast<char *>(object->dlpi_addr + segment.p_vaddr);
        const bool readable = segment.p_type == PT_LOAD && (segment.p_flags & PF_R);
        if (readable && matches(begin, segment.p_filesz)) return true;
      }
      return false;
    };
    const auto holds_code = [code](const char *begin, size_t size) {
      return begin <= code && code < begin + size;
    };
    const auto holds_name = [&NAME](const char *begin, size_t size) {
      return memmem(begin, size, NAME, sizeof NAME) != nullptr;
    };
    return static_cast<int>(segments(holds_code) && segments(holds_name));
  };
  return dl_iterate_phdr(search, const_cast<void *>(code)) != 0;
}

// The version of the ADIOS2 that `code` belongs to. A process may have loaded several.
Version host_version(const void *code) {
  Dl_info place{};
  void *host = dladdr(code, &place) ? dlopen(place.dli_fname, RTLD_LAZY | RTLD_NOLOAD) : nullptr;
  if (!host) host = dlopen(nullptr, RTLD_LAZY);
  const auto *major = static_cast<const int *>(dlsym(host, "adios2_version_major"));
  const auto *minor = static_cast<const int *>(dlsym(host, "adios2_version_minor"));
  const auto *text = static_cast<const char *>(dlsym(host, "adios2_version_str"));
  dlclose(host);
  if (major && minor && text) return {{*major, *minor}, text};
  if (has_old_interface(code)) {
    refuse(std::string("this program has an ADIOS2 older than 2.12 linked in statically; link "
                       "it to ADIOS2's shared libraries, ") +
           USE_STAGE);
  }
  return BUILT_FOR;  // linked in statically, with the self-contained interface of 2.12
}

// An adapter serves only the very version that it was built against: the wheel 2.10.2.100774, for
// one, has the layout of 2.11. It is never unloaded, since ADIOS2 may destroy operators at exit.
void *load_adapter(Version host) {
  const std::string version = host.text, uses = "this program uses ADIOS2 " + version;
  if (host.series < OLDEST.series) {
    refuse(uses + "; update it to " + OLDEST.text + " or later, " + USE_STAGE);
  }
  Dl_info self{};
  dladdr(&BUILT_FOR, &self);
  std::string path = self.dli_fname;
  path.replace(path.rfind('/') + 1, std::string::npos,
               "libtuckerstream_operator-" + version + ".so");
  void *adapter = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (!adapter || !dlsym(adapter, "tuckerstream_adapter_create_1")) {
    refuse(uses + ", and the plugin is built for " + BUILT_FOR.text +
           ". Run `tuckerstream config --build-plugin PREFIX` with the prefix of that "
           "ADIOS2 (" +
           dlerror() + ")");
  }
  return adapter;
}

adios2::Params from_plain(PlainParameters words) {
  adios2::Params parameters;
  for (; *words; words += 2) parameters[words[0]] = words[1];
  return parameters;
}

class Plain final : public PlainOperator {
 public:
  static PlainOperator *make(PlainParameters parameters) { return new Plain(parameters); }

  size_t operate(const char *data, size_t axes, const size_t *count, int type, char *out) override {
    return inner_->Operate(data, adios2::Dims(axes), {count, count + axes},
                           static_cast<adios2::DataType>(type), out);
  }

  size_t inverse_operate(const char *bytes, size_t size, char *out) override {
    return inner_->InverseOperate(bytes, size, out);
  }

  bool is_valid(int type) const override {
    return inner_->IsDataTypeValid(static_cast<adios2::DataType>(type));
  }

  size_t estimated_size(size_t cells, size_t element, size_t axes,
                        const size_t *count) const override {
    return inner_->GetEstimatedSize(cells, element, axes, count);
  }

  void add_extra(PlainParameters extra) override { inner_->AddExtraParameters(from_plain(extra)); }

 private:
  explicit Plain(PlainParameters parameters) : inner_(make_operator(from_plain(parameters))) {}

  const std::unique_ptr<PluginOperatorInterface> inner_;
};

// The adapter that made each operator. Never freed, for the same reason as they are.
struct Adapted {
  std::mutex mutex;
  std::map<void *, void *> adapters;
};
Adapted &adapted = *new Adapted;

}  // namespace
}  // namespace tuckerstream

extern "C" {

// Its real types are the host's adios2::Params and PluginOperatorInterface.
void *OperatorCreate(const void *parameters) {
  using namespace tuckerstream;
  const Version host = host_version(__builtin_return_address(0));
  if (host.series == BUILT_FOR.series) {
    return make_operator(*static_cast<const adios2::Params *>(parameters)).release();
  }
  void *adapter = load_adapter(host);
  const auto create = reinterpret_cast<decltype(&tuckerstream_adapter_create_1)>(
      dlsym(adapter, "tuckerstream_adapter_create_1"));
  void *instance = create(parameters, Plain::make);
  const std::lock_guard lock(adapted.mutex);
  adapted.adapters[instance] = adapter;
  return instance;
}

void OperatorDestroy(void *instance) {
  using namespace tuckerstream;
  const std::lock_guard lock(adapted.mutex);
  if (const auto made = adapted.adapters.extract(instance)) {
    reinterpret_cast<decltype(&tuckerstream_adapter_destroy_1)>(
        dlsym(made.mapped(), "tuckerstream_adapter_destroy_1"))(instance);
  } else {
    delete static_cast<PluginOperatorInterface *>(instance);
  }
}
}
