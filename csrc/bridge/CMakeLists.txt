pybind11_add_module(_bridge NO_EXTRAS bridge.cpp embed.cpp reading.cpp writing.cpp)
target_include_directories(_bridge PRIVATE "${PROJECT_SOURCE_DIR}/include")
target_compile_definitions(_bridge PRIVATE TUCKERSTREAM_VERSION="${SKBUILD_PROJECT_VERSION_FULL}")
install(TARGETS _bridge DESTINATION tuckerstream)

# Its buffer is shared with the bridge, which adds patches to it without entering Python.
add_subdirectory(../patches patches)
