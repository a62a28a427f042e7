// The operator, in terms of the ADIOS2 whose headers the plugin is built with.
#pragma once

#include <adios2/plugin/PluginOperatorInterface.h>

#include <memory>

namespace tuckerstream {

std::unique_ptr<adios2::plugin::PluginOperatorInterface> make_operator(
    const adios2::Params &parameters);

}  // namespace tuckerstream
