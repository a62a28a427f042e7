include(sources.cmake)
find_package(Threads REQUIRED)

# The decoders, compiled once for every library of the package that reads segments.
add_library(tuckerstream_kernels OBJECT ${TUCKERSTREAM_KERNEL_SOURCES})
target_compile_options(tuckerstream_kernels PUBLIC ${TUCKERSTREAM_KERNEL_OPTIONS})
target_include_directories(tuckerstream_kernels PUBLIC .)
target_link_libraries(tuckerstream_kernels PUBLIC Threads::Threads)
set_target_properties(tuckerstream_kernels PROPERTIES CXX_VISIBILITY_PRESET hidden)

pybind11_add_module(_kernels NO_EXTRAS kernels_module.cpp kept_module.cpp tiled_module.cpp
    wavelet_module.cpp cells.cpp corrections.cpp filler.cpp tiled/encoder.cpp wavelet/encoder.cpp
    wavelet/survey.cpp)
target_link_libraries(_kernels PRIVATE tuckerstream_kernels)
install(TARGETS _kernels DESTINATION tuckerstream/codec)

# The tracker's pass runs only when writing, so it may fuse multiplications with additions.
pybind11_add_module(_sweep NO_EXTRAS sweep_module.cpp sweep.cpp)
target_compile_options(_sweep PRIVATE -fno-fast-math -ffp-contract=fast)
target_link_libraries(_sweep PRIVATE Threads::Threads)
install(TARGETS _sweep DESTINATION tuckerstream/tucker)
