// The blocks of a virtual file, which hold only a reference to cells of an archive.
//
// A child process reads the archive: python/tuckerstream/transit/fetcher.py. Python inside the host
// would not do, since a Python reader holds the GIL while ADIOS2's threads decode.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>

namespace tuckerstream {

bool is_reference(std::string_view block);

// Writes the cells to `out`, and returns their size in bytes. `file` is the virtual file's name, or
// empty if ADIOS2 does not tell it. Throws std::runtime_error. Any thread may call it.
size_t fetch(const std::string &file, std::string_view reference, char *out);

}  // namespace tuckerstream
