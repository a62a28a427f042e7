# Links neither Python nor MPI, nor the C++ runtime: all else is loaded at the first call.
add_library(tuckerstream SHARED api.c interpreter.c load.c report.c)
target_include_directories(tuckerstream PRIVATE "${PROJECT_SOURCE_DIR}/include" ../bridge)

execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
        "import sys; print(sys.abiflags, sys._base_executable, sep=';', end='')"
    OUTPUT_VARIABLE facts)
list(GET facts 0 abi_flags)
list(GET facts 1 base_python)
target_compile_definitions(tuckerstream PRIVATE
    _GNU_SOURCE
    BRIDGE_FILE="$<TARGET_FILE_NAME:_bridge>"
    BUILD_PYTHON="${base_python}"
    MULTIARCH="${CMAKE_LIBRARY_ARCHITECTURE}"
    PYTHON_ABI_FLAGS="${abi_flags}"
    PYTHON_VERSION="${Python_VERSION_MAJOR}.${Python_VERSION_MINOR}")

target_link_libraries(tuckerstream PRIVATE m Threads::Threads ${CMAKE_DL_LIBS})
# nodelete: the interpreter outlives a dlclose, and so must what knows of it.
target_link_options(tuckerstream PRIVATE
    LINKER:--no-undefined LINKER:-z,nodelete
    "LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map")
install(TARGETS tuckerstream DESTINATION tuckerstream/lib)
