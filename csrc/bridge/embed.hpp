// Starting an interpreter inside a compiled host.
#pragma once

namespace tuckerstream {

// Starts the environment of the executable `python`, and returns without the GIL. It is never
// finalised, since NumPy cannot be loaded twice. Throws std::runtime_error.
void start_interpreter(const char *python);

// Loads the package, from `site` unless that is null, into an interpreter that was just started.
// Needs the GIL.
void prepare_interpreter(const char *site);

}  // namespace tuckerstream
