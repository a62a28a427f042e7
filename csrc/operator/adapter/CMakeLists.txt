# The operator's adapter for one version of ADIOS2. `tuckerstream config --build-plugin PREFIX` runs
# this project. ADIOS2's own CMake files look for MPI in both languages.
cmake_minimum_required(VERSION 3.18)
project(tuckerstream_adapter LANGUAGES C CXX)

find_package(ADIOS2 2.10 REQUIRED CONFIG)

add_library(adapter MODULE adapter.cpp)
# Without a run path it can only bind to the ADIOS2 that the host has loaded.
set_target_properties(adapter PROPERTIES SKIP_BUILD_RPATH ON
    OUTPUT_NAME "tuckerstream_operator-${ADIOS2_VERSION}")
target_include_directories(adapter SYSTEM PRIVATE
    $<TARGET_PROPERTY:adios2::c,INTERFACE_INCLUDE_DIRECTORIES>)
target_compile_features(adapter PRIVATE cxx_std_17)
target_compile_options(adapter PRIVATE -Wall -Wextra)
if(ADIOS2_VERSION VERSION_LESS 2.12)  # the interface's base class is compiled into the library
    target_link_libraries(adapter PRIVATE adios2::core)
    # The 2.10 wheels have the std::string of GCC 4, which is "Ss" in a symbol, and do not say so.
    get_target_property(core adios2::core LOCATION)
    file(STRINGS "${core}" old_strings REGEX "PluginOperatorInterfaceC2ERKSt3mapISsSs" LIMIT_COUNT 1)
    if(old_strings)
        target_compile_definitions(adapter PRIVATE _GLIBCXX_USE_CXX11_ABI=0)
    endif()
endif()
target_link_options(adapter PRIVATE LINKER:--no-undefined)
